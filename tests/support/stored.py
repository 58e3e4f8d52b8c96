"""Compares what is read from a stored sample with what was written into it."""


def assert_holds(now, then, where="the sample"):
    """Assert that plain data has every value that it had. Its tables may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{where}.{key}")
    elif isinstance(then, list):
        for at, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{at}]")
    else:
        assert now == then, f"{where} is {now!r}, and was {then!r}"

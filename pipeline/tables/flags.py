"""The words with which a file takes one of its own rows back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from crb.pipeline.tables.wording import any_word, phrase

YES = (
    *("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "on"),
    *("ja", "oui", "wahr", "vrai", "si", "sí", "sì", "sim"),
)
NO = (
    *("0", "0.0", "0,0", "false", "f", "no", "n", "off"),
    *("nein", "non", "falsch", "faux", "nee", "nei", "nej", "não"),
)
_QUALITY = (
    r"\w*status|statut|estado|stato|quality|qualite|qualitat?|kvalitet|kwaliteit|calidad|laatu"
    r"|flags?|validity|validation"
)
QUALITY = any_word(_QUALITY)
STATUS = any_word(
    rf"{_QUALITY}|state|result|outcome|response|group|groupe|gruppe|groep|grupo|arm|variant"
    r"|assignment|cohort|segment|treatment|role|enroll?ment|participation|delivery|estimated"
    r"|actual|method|(?:read|reading|value|data) type"
)
_SUBJECT = (
    r"(?:(?:is|was|has|been|the|in|current|event|customer|user|participant|member|account|meter|interval"
    r"|read|reading|usage|data|value|signal|dispatch|notification|alert"
    r"|program|programme|dr|test|trial|experiment|experimental|study) )*"
)
_SUFFIX = (
    r"(?: (?:flag|group|indicator|ind|status|date|time|at|on|y n|yes no|(?:of |from )?event))*"
)
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d")
# The row's own status, which "Pool status" is not.
_OWN_STATUS = re.compile(rf"{_SUBJECT}(?:{STATUS.pattern} ?)+(?:code|name|type|description)?")


@dataclass(frozen=True)
class Flag:
    """The words by which a file marks a row as cancelled, missing, not signalled or the like.

    A row is flagged by a cell such as "Cancelled", by "yes" or a date under that header, or by "no"
    under a header such as "Notified". Each field is a pattern's alternatives.
    """

    meaning: str
    anywhere: str  # words that mean this in any column
    as_status: str = ""  # words that mean it only under a header such as "Status"
    opposite: str = ""
    blank_is_no: bool = False  # under such a header, where other rows have a mark or a date

    def is_header(self, header: str) -> bool:
        return _heads(self._own, header) or _heads(self.opposite, header)

    def is_raised(self, header: str, cell: str) -> bool:
        """Return whether this cell, under this header, flags its row.

        >>> pairs = [("Notified", "No"), ("Group", "Control"), ("Program", "Load control")]
        >>> [NOT_SIGNALLED.is_raised(*pair) for pair in pairs]
        [True, True, False]
        """
        answer = cell.lower()
        if _heads(self.opposite, header) and answer in NO:
            return True
        if _heads(self._own, header) and (answer in YES or _DATE.match(cell)):
            return True
        is_status = _OWN_STATUS.fullmatch(phrase(header)) or self.is_header(header)
        denied = f"|(?:not|non|un|never) ?(?:{self.opposite})" * bool(self.opposite)
        pattern = self._own + denied if is_status else self.anywhere
        return bool(pattern and re.match(rf"{_SUBJECT}(?:{pattern})\b", phrase(cell)))

    def is_raised_by_blank(self, header: str, others: Sequence[str]) -> bool:
        are_marks = all(cell.lower() in YES or _DATE.match(cell) for cell in others)
        return self.blank_is_no and bool(others) and are_marks and _heads(self.opposite, header)

    @property
    def _own(self) -> str:
        return "|".join(filter(None, (self.anywhere, self.as_status)))


def _heads(alternatives: str, header: str) -> bool:
    pattern = f"{_SUBJECT}(?:{alternatives}){_SUFFIX}"
    return bool(alternatives and re.fullmatch(pattern, phrase(header)))


_CANCELLED = (
    r"cancell?(?:ed|ation)?|called off|annulee?|storniert|abgesagt|cancelad[oa]|anulad[oa]"
    r"|annullat[oa]|geannuleerd|avlyst|aflyst|installd"
)
_OPTED_OUT = r"opt(?:ed)? ?out|withdr[ae]wn?|unsubscribed|(?:un|dis|de ?)enroll?(?:ed|ment)"

CANCELLED = Flag(
    "cancelled",
    _CANCELLED,
    r"withdrawn|aborted|void(?:ed)?|deleted|rescinded|recalled|revoked|postponed|superseded",
    r"called|held|dispatched|executed|occurred|issued|activated|went ahead|took place",
)
NOT_SIGNALLED = Flag(
    "not signalled",
    rf"control(?: group)?$|kontrollgruppe|controlegroep|(?:groupe )?temoin|hold ?(?:out|back)"
    rf"|held (?:out|back)|{_OPTED_OUT}|{_CANCELLED}"
    r"|not (?:notified|sent|signall?ed|called|dispatched)|non ?participant",
    r"control|ctrl|comparison|placebo|withheld|excluded|skipped|suppressed|declined|failed|bounced"
    r"|undeliverable|no (?:signal|notification|treatment)|reference|kontrolle?|controle",
    r"(?:(?:sms|text|e ?mail|message|push) )?(?:sent|delivered)|notif(?:ied|y|ication)"
    r"|contacted|alerted|messaged|invited|targeted|included"
    r"|signall?ed|called|dispatched|selected|treat(?:ed|ment)|enroll?ed|participat(?:ed|ing)"
    r"|opt(?:ed)? ?in|received|benachrichtigt|notifi(?:ee?|cad[oa])",
    blank_is_no=True,
)
LEFT = Flag(
    "not enrolled",
    rf"{_OPTED_OUT}|(?:un|dis|de ?)enroll?|moved (?:out|away)|deceased",
    rf"{_CANCELLED}|inactive|left|leave|quit|drop(?:ped)?|remove|closed|terminated|removed"
    r"|declined|rejected|ineligible|suspended|deactivated|disconnected|churned|expired|ended"
    r"|pending|wait ?list(?:ed)?|former|finall?ed"
    r"|vacant|paused|excluded|blocked|do not (?:contact|call|signal|dispatch)|dnc"
    r"|inaktiv|inactie?f|inactiv[oa]|gekundigt|abgemeldet|resiliee?|baja|opgezegd",
    r"enroll?ed|active|participating|opt(?:ed)? ?in|consent(?:ed)?|subscribed|eligible|enabled"
    r"|aktiv|actie?f|activ[oa]|attiv[oa]|participant|in program(?:me)?|contactable",
)
MISSING_VALUE = Flag(
    "missing",
    r"missing|no (?:data|read|reading|value)|fehlt|fehlend\w*|manquante?|mangler|saknas"
    r"|keine (?:daten|werte?)|geen gegevens|sin datos",
    r"invalid|bad|error|erroneous|fault|faulty|failed|fail|rejected|unavailable|gap|void|null|miss"
    r"|comms? (?:error|failure|loss)|ungultig|invalide",
    r"valid|available|ok|good",
)
# Beside an outcome, "failed" is the signal, and "missing" may be any fact about the user.
MISSING_OUTCOME = Flag("missing", "", r"missing|no (?:data|read|reading|value)|invalid", r"valid")
ESTIMATED = Flag(
    "estimated",
    r"estimated?|substituted?|interpolated|imputed|estimee?|estimert|geschatzt|geschat|ersatzwert",
    r"(?:e|est|[efs]\d\d)$",
    r"actual|measured",
)

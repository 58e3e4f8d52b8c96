# promtool test rules tests/deploy/rules_season_test.yml
# Months, at a sample every six hours.
rule_files: [../../deploy/prometheus/rules.yml, ../../deploy/prometheus/program_rules.yml]
evaluation_interval: 6h

tests:
  - name: a bad last event, then 100 days of silence in which the learner moves
    interval: 6h
    input_series:
      - {series: 'up{job="crb", instance="d"}', values: 1x400}
      - {series: 'crb_worker_ready{program="a", role="decider", instance="d"}', values: 1x400}
      - {series: 'crb_model_timestamp_seconds{program="a", role="decider"}', values: 1x400}
      - {series: 'crb_last_missed_event_timestamp_seconds{program="a"}', values: 1x400}
      - {series: 'crb_last_decision_timestamp_seconds{program="a"}', values: 1x400}
      - {series: 'crb_last_decision_signals{program="a"}', values: 0x400}
      - {series: 'crb_last_decision_missed{program="a"}', values: 0x400}
      - {series: 'crb_last_decision_budget{program="a"}', values: 5x400}
      - {series: 'crb_event_wait_seconds{program="a"}', values: 0x400}
      - {series: 'crb_last_dead_letter_timestamp_seconds{program="a"}', values: 1x400}
      - {series: 'crb_heartbeat_timestamp_seconds{program="a"}', values: 0+21600x400}
      - {series: 'crb_checkpoint_timestamp_seconds{program="a"}', values: 0+21600x400}
      - {series: 'crb_model_timestamp_seconds{program="a", role="learner"}', values: 1x400}
      - {series: 'crb_unlearned_evidence_seconds{program="a"}', values: 0x400}
      - {series: 'crb_last_measured_expected_kwh{program="a"}', values: 100x400}
      - {series: 'crb_last_measured_outcomes_ratio{program="a"}', values: 1x400}
      - {series: 'up{job="crb", instance="old"}', values: 1x99}
      - {series: 'crb_worker_ready{program="a", role="learner", instance="old"}', values: 1x99}
      - {series: 'crb_last_measured_kwh{program="a", instance="old"}', values: 50x99}
      - {series: 'up{job="crb", instance="new"}', values: _x100 1x300}
      - series: crb_worker_ready{program="a", role="learner", instance="new"}
        values: _x100 1x300
      - {series: 'crb_last_measured_kwh{program="a", instance="new"}', values: _x103 50x297}
    promql_expr_test:
      - expr: group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[3d]))
        eval_time: 2d
        exp_samples:
          - {labels: '{alertname="CrbDeadLetters"}', value: 1}
          - {labels: '{alertname="CrbEventMissed"}', value: 1}
          - {labels: '{alertname="CrbNobodySelected"}', value: 1}
          - {labels: '{alertname="CrbShortfall"}', value: 1}
      - {expr: 'count_over_time(ALERTS[98d])', eval_time: 100d}

  - name: workers that stay away for over a week are still missed
    interval: 6h
    input_series:
      - {series: 'up{job="crb", instance="l"}', values: 1 1}
      - {series: 'crb_worker_ready{program="a", role="learner", instance="l"}', values: 1 1}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6d
        exp_samples: [{labels: '{alertname="CrbWorkerDown"}', value: 2}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30d
        exp_samples: [{labels: '{alertname="CrbWorkerNotFound"}', value: 1}]

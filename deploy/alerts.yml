# Prometheus alert rules, for a scrape job named skywatch. docs/reference.md describes the series.
groups:
  - name: skywatch
    rules:
      - alert: SkywatchDown
        expr: up{job="skywatch"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "skywatch at {{ $labels.instance }} does not answer."

      - alert: SkywatchUnhealthy
        expr: skywatch_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "skywatch at {{ $labels.instance }} is unhealthy. `skywatch health` says why."

      # Health does not cover this, since a restart would not bring the source back.
      - alert: SkywatchSourceDown
        expr: >
          skywatch_source_connected{job_name!="rules"} == 0
          and ignoring (source) skywatch_job_running == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The job {{ $labels.job_name }} cannot reach {{ $labels.source }}."

      - alert: SkywatchRulesFileBroken
        expr: skywatch_source_connected{job_name="rules"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} cannot be loaded, so the last good rules are in force."

      # A long replay is far behind too, but it gains.
      - alert: SkywatchFallingBehind
        expr: skywatch_lag_seconds > 600 and deriv(skywatch_lag_seconds[15m]) >= 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The job {{ $labels.job_name }} is behind {{ $labels.source }}, and is not catching up."

      - alert: SkywatchQueueGrowing
        expr: skywatch_queue_length > 10000 and deriv(skywatch_queue_length[30m]) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The job {{ $labels.job_name }} queues fetches faster than it makes them."

      - alert: SkywatchRejectingInput
        expr: increase(skywatch_rejected_total[1h]) > 100
        labels: { severity: warning }
        annotations:
          summary: "Much of what {{ $labels.source }} sends is unreadable. The table rejects has it."

      - alert: SkywatchActionsWaiting
        expr: skywatch_pending_actions > 0 and deriv(skywatch_pending_actions[15m]) >= 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Actions are waiting to be sent, and their backlog is not shrinking."

      - alert: SkywatchRuleFailing
        expr: increase(skywatch_rule_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The rule {{ $labels.rule }} fails on some events. The table rule_errors says why."

      - alert: SkywatchRuleTooSlow
        expr: increase(skywatch_rule_missed_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The rule {{ $labels.rule }} is too slow, and has missed events."

      - alert: SkywatchRulePaused
        expr: skywatch_rule_paused == 1
        labels: { severity: warning }
        annotations:
          summary: "The rule {{ $labels.rule }} has used up its quota for today."

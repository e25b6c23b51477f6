# Example alerts for Prometheus. They assume a scrape job named behalf. docs/reference/metrics.md explains the metrics.
groups:
  - name: behalf
    rules:
      - alert: BehalfDown
        expr: up{job="behalf"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its agents are denied until they reach a node."
      - alert: BehalfLogNotWritable
        expr: behalf_log_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write the log, and denies every request. Check the disk or the database."
      - alert: BehalfNodeCutOff
        expr: behalf_log_unconfirmed_seconds > 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot confirm that it has the whole log, and denies every request. Check its way to the database."
      - alert: BehalfCatalogStale
        expr: behalf_policy_stale_timestamp_seconds - time() <= 0
        labels: {severity: critical}
        annotations:
          summary: "The catalog is stale, and every request is denied. An owner must run behalf policy renew."
      - alert: BehalfCatalogDue
        expr: behalf_policy_stale_timestamp_seconds - time() < 2 * 3600 > 0
        labels: {severity: warning}
        annotations:
          summary: "The catalog goes stale within two hours. An owner must run behalf policy renew."
      - alert: BehalfCheckpointsFailing
        expr: increase(behalf_checkpoint_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot sign or keep checkpoints. Check the holder of the log's key."
      - alert: BehalfRequestsUnavailable
        expr: sum(rate(behalf_decisions_total{code="unavailable"}[5m])) / sum(rate(behalf_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of requests could not be decided. Read the servers' messages."
      - alert: BehalfSlowDecisions
        expr: histogram_quantile(0.99, rate(behalf_decision_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Decisions on {{ $labels.instance }} are slow. Check commits, checkers and outside stores."
      - alert: BehalfSlowCommits
        expr: histogram_quantile(0.99, rate(behalf_log_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} are slow, and each request waits for one. Check the disk or the database."
      - alert: BehalfAdmissionsRefused
        expr: sum(rate(behalf_admissions_total{result="refused"}[10m])) / sum(rate(behalf_admissions_total[10m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Many admissions are refused. Look for run.refused in behalf log list."
      - alert: BehalfRequestsHeld
        expr: max(behalf_held_requests) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Requests are waiting for people. See behalf approval list."
      - alert: BehalfFindingsOpen
        expr: max(behalf_open_findings) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An agent did something unusual. See behalf finding list."

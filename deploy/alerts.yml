# Example Prometheus rules for frontends that are scraped as the job "millrace".
# The thresholds suit the default flags. docs/monitoring.md says what to do about each alert.
groups:
  - name: millrace
    rules:
      - alert: MillraceFrontendDown
        expr: up{job="millrace"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: MillraceInternalErrors
        expr: increase(millrace_faults_total{kind="internal"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has met damaged data or a bug"

      - alert: MillraceRequestsFailing
        expr: |
          sum by (job) (rate(http_server_request_duration_seconds_count{job="millrace", http_response_status_code=~"500|503"}[5m]))
            / sum by (job) (rate(http_server_request_duration_seconds_count{job="millrace"}[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail"

      - alert: MillraceObjectStoreErrors
        expr: sum by (job, instance) (rate(millrace_store_errors_total[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls from {{ $labels.instance }} to the object store keep failing"

      - alert: MillraceIndexErrors
        expr: sum by (job, instance) (rate(millrace_index_errors_total[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls from {{ $labels.instance }} to the index keep failing"

      - alert: MillraceJournalBehind
        expr: millrace_journal_lag_seconds > 10
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Commits have waited {{ $value | humanizeDuration }} to reach the bucket"

      - alert: MillraceForeignStorage
        expr: millrace_trouble{kind="foreign_storage"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is connected to the Redis or bucket of another deployment"

      - alert: MillraceRivalIndex
        expr: millrace_trouble{kind="rival_index"} > 0
        labels: { severity: critical }
        annotations:
          summary: "Two deployments with different Redis use one bucket"

      - alert: MillraceUnrecoverable
        expr: millrace_trouble{kind="unrecoverable"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} namespaces cannot be recovered"

      - alert: MillraceIndexDamaged
        expr: millrace_trouble{kind="index_damaged"} > 0
        labels: { severity: warning }
        annotations:
          summary: "A part of the index was lost or damaged"

      - alert: MillraceJournalDamaged
        expr: millrace_trouble{kind="journal_damaged"} > 0
        labels: { severity: critical }
        annotations:
          summary: "An object of the journal was lost or damaged"

      - alert: MillraceOrphans
        expr: millrace_trouble{kind="orphans"} > 0
        labels: { severity: warning }
        annotations:
          summary: "Too many segments are not named by the index"

      - alert: MillraceFrontendClock
        expr: millrace_trouble{kind="frontend_clock"} > 0
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} is wrong"

      - alert: MillraceStorageClock
        expr: millrace_trouble{kind="storage_clock"} > 0
        labels: { severity: warning }
        annotations:
          summary: "The clocks of the index and the store disagree, so expiry waits"

      - alert: MillraceStorageFull
        expr: millrace_trouble{kind="storage_full"} > 0
        labels: { severity: critical }
        annotations:
          summary: "Storage is full, so appends are refused"

      - alert: MillraceRedisRefuses
        expr: millrace_trouble{kind="redis_refuses"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Redis is a replica, or refuses a command that {{ $labels.instance }} needs"

      - alert: MillraceUploadsSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(millrace_upload_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One upload in a hundred takes {{ $value | humanizeDuration }} or more"

      - alert: MillraceCommitsSlow
        expr: histogram_quantile(0.99, sum by (job, operation, le) (rate(millrace_index_duration_seconds_bucket{operation=~"commit|journal"}[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One commit in a hundred takes {{ $value | humanizeDuration }} or more"

      - alert: MillraceOverloaded
        expr: sum by (job, instance) (rate(millrace_budget_refusals_total{reason=~"requests|memory"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses requests for load"

      - alert: MillraceUpkeepBehind
        expr: millrace_upkeep_backlog_seconds > 1800
        labels: { severity: warning }
        annotations:
          summary: "Upkeep on {{ $labels.instance }} has not caught up for {{ $value | humanizeDuration }}"

      - alert: MillraceExpressBacklog
        expr: millrace_express_backlog_bytes > 200 * 1024 * 1024
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B of express records waiting in Redis"

      - alert: MillraceGroupBehind
        expr: max by (job, namespace, stream, group) (millrace_group_lag) > 100000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} is {{ $value }} events behind on {{ $labels.stream }}"

      - alert: MillraceGroupAbandoned
        expr: max by (job, namespace, stream, group) (millrace_group_lag > 0 and millrace_group_members == 0)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} has events to read on {{ $labels.stream }}, and no consumer"

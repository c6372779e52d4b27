# Every node reports the same outbox, streams and dead letters, so those rules take the maximum and fire once.
groups:
  - name: seqgate
    rules:
      - alert: SeqgateNodeDown
        expr: up{job="seqgate"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: >-
            Its clients move to the other nodes and lose nothing. Read the last lines of its log: a failure to start is
            one line that begins with "error:". If it runs, check that Prometheus has a current API key.

      - alert: SeqgateStoreDown
        expr: seqgate_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach its database"
          description: >-
            Publishing gets 503 and replays wait; sockets stay open. Check the database's health, free disk and
            max_connections. If only this node fires, check its network. It reconnects by itself.

      - alert: SeqgateRedisDown
        expr: seqgate_redis_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis"
          description: >-
            Delivery goes on through the database, and streams are not read. Check Redis's health, memory and
            password. The node reconnects by itself.

      - alert: SeqgateOutboxStalled
        expr: max by (job) (seqgate_outbox_oldest_age_seconds) > 300
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "An outbox row has waited {{ $value | humanizeDuration }}"
          description: >-
            The rows are safe, but users are not getting them. Check that some node runs without --no-relay, and look
            for relay errors in the logs and for a session that locks seqgate.outbox in pg_stat_activity.

      - alert: SeqgateHighErrorRate
        # Below one request in ten seconds, a single mistake would be 5%.
        expr: >-
          sum by (job) (rate(seqgate_errors_total[5m])) / sum by (job) (rate(seqgate_http_requests_total[5m])) > 0.05
          and sum by (job) (rate(seqgate_http_requests_total[5m])) > 0.1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Errors are {{ $value | humanizePercentage }} of requests"
          description: >-
            Split seqgate_errors_total by code. "unavailable" is the database, and "rate_limited" a limit whose flag
            the refusal names. "unauthorized" often follows a key rotation, and "invalid_request" a publisher's release.

      - alert: SeqgateDeadLetters
        expr: max by (job) (seqgate_dead_letters) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Dead letters waiting: {{ $value }}"
          description: >-
            Each is an event or a webhook call that did not go out. Read the reasons under Dead letters on the
            gateway's page, fix the publisher or the endpoint, then retry or delete them.

      - alert: SeqgateStreamLag
        expr: max by (job) (seqgate_stream_lag) > 1000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Redis streams are {{ $value }} entries behind"
          description: >-
            One node reads a stream at a time, at the pace of the database's commits, so look at seqgate_commit_seconds.
            Do not trim the stream until it has caught up: an entry trimmed before it is read is lost.

      - alert: SeqgateUnackedGrowing
        expr: seqgate_unacked_events > 10000 and deriv(seqgate_unacked_events[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Unacked events keep growing on {{ $labels.instance }}"
          description: >-
            Clients are sent events and do not ack them: a handler fails, or a release stopped acking. Clients on the
            gateway's page shows who. Nothing is lost, but Redis buffers grow and deadlines escalate.

      - alert: SeqgateMemoryHigh
        # Set this to about 80% of what a node may use.
        expr: seqgate_memory_bytes > 2 * 1024 ^ 3
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanize1024 }}B of memory"
          description: >-
            If memory follows seqgate_connections, add a node or lower --max-connections. If it follows bursts of
            publishing, lower --max-pending. A restart with SIGTERM loses nothing.

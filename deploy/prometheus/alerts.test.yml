# Run with `promtool test rules deploy/prometheus/alerts.test.yml`. Samples are a minute apart.
# Each case lists everything that fires, so it also shows that the other rules stay silent.
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a node that stays down fires, and one that restarts does not
    interval: 1m
    input_series:
      - series: up{job="seqgate", instance="a"}
        values: 1 0 0 0 0
      - series: up{job="seqgate", instance="b"}
        values: 1 1 1 0 1
      - series: up{job="other", instance="c"}
        values: 0 0 0 0 0
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - labels: '{alertname="SeqgateNodeDown", instance="a"}'
            value: 1

  - name: a database outage fires after a minute and ends with it
    interval: 1m
    input_series:
      - series: seqgate_store_up{job="seqgate", instance="a"}
        values: 1 0 0 1
      - series: seqgate_store_up{job="seqgate", instance="b"}
        values: 1 1 1 1
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - labels: '{alertname="SeqgateStoreDown", instance="a"}'
            value: 1
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []

  - name: a Redis outage fires after two minutes
    interval: 1m
    input_series:
      - series: seqgate_redis_up{job="seqgate", instance="a"}
        values: 1 0 0 0
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - labels: '{alertname="SeqgateRedisDown", instance="a"}'
            value: 1

  - name: an outbox row older than five minutes fires once for all nodes
    interval: 1m
    input_series:
      - series: seqgate_outbox_oldest_age_seconds{job="seqgate", instance="a"}
        values: 0+60x7 0
      - series: seqgate_outbox_oldest_age_seconds{job="seqgate", instance="b"}
        values: 0+60x7 0
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples:
          - labels: '{alertname="SeqgateOutboxStalled"}'
            value: 1
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: []

  - name: errors of several codes and nodes that add up to 6% fire
    interval: 1m
    input_series:
      - series: seqgate_http_requests_total{job="seqgate", instance="a"}
        values: 0+500x15
      - series: seqgate_http_requests_total{job="seqgate", instance="b"}
        values: 0+500x15
      - series: seqgate_errors_total{job="seqgate", instance="a", code="unavailable"}
        values: 0+30x15
      - series: seqgate_errors_total{job="seqgate", instance="b", code="forbidden"}
        values: 0+30x15
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="SeqgateHighErrorRate"}'
            value: 1

  - name: 4% of errors stay silent
    interval: 1m
    input_series:
      - series: seqgate_http_requests_total{job="seqgate", instance="a"}
        values: 0+1000x15
      - series: seqgate_errors_total{job="seqgate", instance="a", code="forbidden"}
        values: 0+40x15
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []

  - name: a few errors on an idle gateway stay silent
    interval: 1m
    input_series:
      - series: seqgate_http_requests_total{job="seqgate", instance="a"}
        values: 0+4x15
      - series: seqgate_errors_total{job="seqgate", instance="a", code="forbidden"}
        values: 0+1x15
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []

  - name: a dead letter that nobody handles fires once for all nodes
    interval: 1m
    input_series:
      - series: seqgate_dead_letters{job="seqgate", instance="a"}
        values: 0 1+0x5 0
      - series: seqgate_dead_letters{job="seqgate", instance="b"}
        values: 0 1+0x5 0
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - labels: '{alertname="SeqgateDeadLetters"}'
            value: 1
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: []

  - name: stream lag fires when it lasts, not for a burst
    interval: 1m
    input_series:
      - series: seqgate_stream_lag{job="seqgate", instance="a"}
        values: 0 9000 9000 0 2000+0x6
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples:
          - labels: '{alertname="SeqgateStreamLag"}'
            value: 1

  - name: unacked events fire when they are many and growing
    interval: 1m
    input_series:
      - series: seqgate_unacked_events{job="seqgate", instance="a"}
        values: 20000+500x20
      - series: seqgate_unacked_events{job="seqgate", instance="steady"}
        values: 50000+0x20
      - series: seqgate_unacked_events{job="seqgate", instance="few"}
        values: 0+10x20
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - labels: '{alertname="SeqgateUnackedGrowing", instance="a"}'
            value: 1

  - name: memory above 2 GiB fires after ten minutes
    interval: 1m
    input_series:
      - series: seqgate_memory_bytes{job="seqgate", instance="a"}
        values: 2200000000+0x10
      - series: seqgate_memory_bytes{job="seqgate", instance="b"}
        values: 2100000000+0x10
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - labels: '{alertname="SeqgateMemoryHigh", instance="a"}'
            value: 1

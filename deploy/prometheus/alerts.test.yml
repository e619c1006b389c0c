# Each rule is shown a healthy stretch, in which it must stay quiet, and then its fault.
rule_files:
  - alerts.yml

tests:
  - name: a process stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="sizewise-worker", instance="w1"}', values: 1x4 0x5}
      - {series: 'up{job="another", instance="other"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: SizewiseProcessDown}
      - eval_time: 7m
        alertname: SizewiseProcessDown
        exp_alerts:
          - exp_labels: {severity: warning, job: sizewise-worker, instance: w1}
            exp_annotations: {summary: w1 does not answer on its admin port.}

  - name: one worker is lost, then the other
    interval: 1m
    input_series:
      - {series: 'sizewise_jobs{instance="d1"}', values: 3x15}
      - {series: 'sizewise_upstream_up{instance="d1", worker="w1"}', values: 1x4 0x10}
      - {series: 'sizewise_upstream_up{instance="d1", worker="w2"}', values: 1x9 0x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: SizewiseWorkerUnreachable}
      - eval_time: 8m
        alertname: SizewiseWorkerUnreachable
        exp_alerts:
          - exp_labels: {severity: warning, worker: w1}
            exp_annotations: {summary: No dispatcher can use w1.}
      - {eval_time: 8m, alertname: SizewiseNoWorker}
      - eval_time: 12m
        alertname: SizewiseNoWorker
        exp_alerts: &no-worker
          - exp_labels: {severity: critical, instance: d1}
            exp_annotations: {summary: "Dispatcher d1 has no worker, and refuses every request."}

  - name: a dispatcher knows of no worker at all
    interval: 1m
    input_series:
      - {series: 'sizewise_jobs{instance="d1"}', values: 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: SizewiseNoWorker, exp_alerts: *no-worker}

  - name: requests time out and are shed; clients' own mistakes do not count
    interval: 1m
    input_series:
      - {series: 'sizewise_requests_total{outcome="ok"}', values: 0+500x20}
      - {series: 'sizewise_requests_total{outcome="invalid"}', values: 0+200x20}
      - {series: 'sizewise_requests_total{outcome="timeout"}', values: 0x9 0+100x10}
      - {series: 'sizewise_requests_total{outcome="shed"}', values: 0x9 0+200x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: SizewiseRequestsFailing}
      - {eval_time: 10m, alertname: SizewiseShedding}
      - eval_time: 20m
        alertname: SizewiseRequestsFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "10% of requests find no worker, lose theirs or time out."}
      - eval_time: 20m
        alertname: SizewiseShedding
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The cluster is full, and sheds 20% of requests."}

  - name: small jobs begin to wait; large ones always did
    interval: 1m
    input_series:
      - {series: 'sizewise_queue_seconds_bucket{size_class="under_10ms", le="0.1"}', values: 0+100x10 1050+50x15}
      - {series: 'sizewise_queue_seconds_bucket{size_class="under_10ms", le="1.0"}', values: 0+100x26}
      - {series: 'sizewise_queue_seconds_bucket{size_class="under_10ms", le="+Inf"}', values: 0+100x26}
      - {series: 'sizewise_queue_seconds_bucket{size_class="over_1s", le="0.1"}', values: 0x26}
      - {series: 'sizewise_queue_seconds_bucket{size_class="over_1s", le="1.0"}', values: 0+100x26}
      - {series: 'sizewise_queue_seconds_bucket{size_class="over_1s", le="+Inf"}', values: 0+100x26}
    alert_rule_test:
      - {eval_time: 10m, alertname: SizewiseSmallJobsWait}
      - eval_time: 25m
        alertname: SizewiseSmallJobsWait
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A tenth of the jobs under 10 ms wait for more than 100 ms.}

  - name: one worker is always busy, and later both are
    interval: 1m
    input_series:
      - {series: 'sizewise_worker_busy_seconds_total{instance="w1"}', values: 0+60x40}
      - {series: 'sizewise_worker_busy_seconds_total{instance="w2"}', values: 0+30x20 660+60x19}
    alert_rule_test:
      - {eval_time: 20m, alertname: SizewiseNearCapacity}
      - eval_time: 40m
        alertname: SizewiseNearCapacity
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The workers are busy 100% of the time.}

  - name: a process runs short of CPU
    interval: 1m
    input_series:
      - {series: 'sizewise_event_loop_lag_seconds_bucket{instance="d1", le="0.05"}', values: 0+240x10 2400x15}
      - {series: 'sizewise_event_loop_lag_seconds_bucket{instance="d1", le="0.25"}', values: 0+240x26}
      - {series: 'sizewise_event_loop_lag_seconds_bucket{instance="d1", le="+Inf"}', values: 0+240x26}
    alert_rule_test:
      - {eval_time: 10m, alertname: SizewiseEventLoopLag}
      - eval_time: 25m
        alertname: SizewiseEventLoopLag
        exp_alerts:
          - exp_labels: {severity: warning, instance: d1}
            exp_annotations: {summary: "d1 is short of CPU: a tenth of its timers run more than 50 ms late."}

  - name: a pod that was found by its annotations stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", instance="ours"}', values: 1x4 0x20}
      - {series: 'up{job="kubernetes-pods", instance="other"}', values: 0x25}
      - {series: 'sizewise_event_loop_lag_seconds_count{job="kubernetes-pods", instance="ours"}', values: 1x4}
    alert_rule_test:
      - {eval_time: 4m, alertname: SizewiseProcessDown}
      - eval_time: 20m
        alertname: SizewiseProcessDown
        exp_alerts:
          - exp_labels: {severity: warning, job: kubernetes-pods, instance: ours}
            exp_annotations: {summary: ours does not answer on its admin port.}

  - name: discovery drops every dispatcher
    interval: 1m
    input_series:
      - {series: 'sizewise_jobs{instance="d1"}', values: 0x4 stale}
    alert_rule_test:
      - {eval_time: 5m, alertname: SizewiseNoDispatcher}
      - eval_time: 8m
        alertname: SizewiseNoDispatcher
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No dispatcher is being scraped.}

  - name: processes crash, a backend rests, and estimates go wrong
    interval: 1m
    input_series:
      - {series: 'sizewise_worker_crashed_processes_total{instance="w1"}', values: 0x4 1x5 2+1x20}
      - {series: 'sizewise_upstream_resting{worker="b1"}', values: 0 1 0x8 1x20}
      - {series: 'sizewise_route_good_estimates_ratio{route="GET /a"}', values: 0.9x10 0.1x20}
      - {series: 'sizewise_route_work_ratio{route="GET /a"}', values: 0.5x31}
    alert_rule_test:
      - {eval_time: 10m, alertname: SizewiseProcessesCrashing}
      - {eval_time: 10m, alertname: SizewiseBackendResting}
      - {eval_time: 20m, alertname: SizewiseEstimatesWrong}
      - eval_time: 30m
        alertname: SizewiseProcessesCrashing
        exp_alerts:
          - exp_labels: {severity: warning, instance: w1}
            exp_annotations: {summary: The application's processes on w1 keep crashing.}
      - eval_time: 30m
        alertname: SizewiseBackendResting
        exp_alerts:
          - exp_labels: {severity: warning, worker: b1}
            exp_annotations: {summary: "b1 is set aside most of the time, for being busy or for failing."}
      - eval_time: 30m
        alertname: SizewiseEstimatesWrong
        exp_alerts:
          - exp_labels: {severity: info, route: GET /a}
            exp_annotations: {summary: Most sizes of GET /a are wrong by more than a factor of 2.}

  - interval: 1m
    input_series:
      - {series: 'sizewise_demand_slots{instance="d1"}', values: 3x10 3.8x20}
      - {series: 'sizewise_worker_slots{instance="w1"}', values: 4x31}
    alert_rule_test:
      - {eval_time: 15m, alertname: SizewiseDemandNearCapacity}
      - eval_time: 25m
        alertname: SizewiseDemandNearCapacity
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The work that arrives needs over 85% of the workers' slots. Add a machine.}

# Test them with `promtool test rules alerts.test.yml`.
groups:
  - name: sizewise
    rules:
      - alert: SizewiseProcessDown
        # Scrape annotations give every pod one job name. Ours are known by a label, or by what they have exported.
        expr: |
          up{job=~"sizewise.*"} == 0 or up{app_kubernetes_io_name="sizewise"} == 0
            or (up == 0 and on (job, instance) last_over_time(sizewise_event_loop_lag_seconds_count[1d]))
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      - alert: SizewiseNoDispatcher
        expr: absent(sizewise_jobs)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No dispatcher is being scraped."

      - alert: SizewiseNoWorker
        # A dispatcher that knows of no worker has no upstream_up series, so start from one that it always has.
        expr: sizewise_jobs unless ignoring (worker) sizewise_upstream_up == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Dispatcher {{ $labels.instance }} has no worker, and refuses every request."

      - alert: SizewiseWorkerUnreachable
        expr: max by (worker) (sizewise_upstream_up) == 0 unless on (worker) sizewise_upstream_resting == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "No dispatcher can use {{ $labels.worker }}."

      - alert: SizewiseRequestsFailing
        expr: |
          sum(rate(sizewise_requests_total{outcome=~"no_worker|worker_lost|timeout"}[5m]))
            / sum(rate(sizewise_requests_total[5m])) > 0.01
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests find no worker, lose theirs or time out."

      - alert: SizewiseShedding
        expr: |
          sum(rate(sizewise_requests_total{outcome="shed"}[5m]))
            / sum(rate(sizewise_requests_total[5m])) > 0.01
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The cluster is full, and sheds {{ $value | humanizePercentage }} of requests."

      - alert: SizewiseSmallJobsWait
        expr: |
          histogram_quantile(0.9, sum by (le) (rate(sizewise_queue_seconds_bucket{size_class="under_10ms"}[5m])))
            > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the jobs under 10 ms wait for more than 100 ms."

      - alert: SizewiseNearCapacity
        expr: avg(rate(sizewise_worker_busy_seconds_total[5m])) > 0.95
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The workers are busy {{ $value | humanizePercentage }} of the time."

      - alert: SizewiseEventLoopLag
        expr: |
          histogram_quantile(0.9, sum by (instance, le) (rate(sizewise_event_loop_lag_seconds_bucket[5m]))) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of CPU: a tenth of its timers run more than 50 ms late."

      - alert: SizewiseProcessesCrashing
        expr: increase(sizewise_worker_crashed_processes_total[10m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The application's processes on {{ $labels.instance }} keep crashing."

      - alert: SizewiseBackendResting
        expr: max by (worker) (avg_over_time(sizewise_upstream_resting[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.worker }} is set aside most of the time, for being busy or for failing."

      - alert: SizewiseEstimatesWrong
        expr: sizewise_route_good_estimates_ratio < 0.3 and sizewise_route_work_ratio > 0.1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Most sizes of {{ $labels.route }} are wrong by more than a factor of 2."

      - alert: SizewiseDemandNearCapacity
        expr: sum(sizewise_demand_slots) / sum(sizewise_worker_slots) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The work that arrives needs over 85% of the workers' slots. Add a machine.

# Prometheus alert rules. They expect the scrape job to be named xdptcp.
groups:
  - name: xdptcp
    rules:
      - alert: XdptcpDown
        expr: up{job="xdptcp"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: XdptcpWorkerStuck
        expr: xdptcp_worker_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Worker {{ $labels.worker }} is not turning. Look for a handler that blocks."

      - alert: XdptcpLinkDown
        expr: xdptcp_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} is down or has no carrier."

      # A node that is not ready loses its traffic, and with that the evidence.
      - alert: XdptcpDeaf
        expr: max_over_time(xdptcp_deaf[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "Frames steered on {{ $labels.interface }} reach no socket. The log gives the likely cause."

      - alert: XdptcpTxStalled
        expr: xdptcp_tx_stalled == 1 or increase(xdptcp_tx_stalls_total[10m]) > 2.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A queue of {{ $labels.interface }} sends nothing, or keeps stalling. See the log and dmesg."

      - alert: XdptcpNotReady
        expr: |
          max by (instance) (xdptcp_ready) == 0
          unless on (instance) (xdptcp_deaf == 1 or xdptcp_tx_stalled == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve its peers. /readyz and xdptcp doctor give the cause."

      - alert: XdptcpGenericMode
        expr: max by (instance, interface) (xdptcp_info{xdp_mode="generic"})
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.interface }} runs in the slower generic mode. Run xdptcp doctor."

      - alert: XdptcpWorkerSaturated
        expr: rate(xdptcp_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} is over 90% busy. Add queues and CPUs, or nodes."

      - alert: XdptcpLosingFrames
        expr: |
          sum by (instance, interface) (rate(xdptcp_drops_total{layer=~"xdp|ring"}[5m]))
          > 0.001 * sum by (instance, interface) (rate(xdptcp_frames_received_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} loses over 0.1% of its frames on this host. See the drops by reason."

      # TCP is counted under the first interface, whichever one its frames use.
      - alert: XdptcpRetransmitting
        expr: |
          sum by (instance) (rate(xdptcp_retransmits_total[5m]))
          > 1 + 0.05 * sum by (instance) (rate(xdptcp_segments_sent_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of what {{ $labels.instance }} sends is retransmitted. Look for loss on the path."

      - alert: XdptcpPoolNearlyFull
        expr: |
          max by (instance, pool) (
            xdptcp_pool_used_entries{pool=~"connections|orphans"} / (xdptcp_pool_limit_entries > 0)
            or xdptcp_pool_used_bytes / (xdptcp_pool_limit_bytes > 0)
          ) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.pool }} pool is over 90% full on a worker. Raise its limit."

      - alert: XdptcpRefusingWork
        expr: |
          sum by (instance) (rate(xdptcp_limit_hits_total{limit!="time_wait"}[5m])) > 0
          or sum by (instance) (rate(xdptcp_drops_total{reason=~"connection_limit|memory_limit"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Work is being refused at a limit."

      - alert: XdptcpSynFlood
        expr: sum by (instance) (rate(xdptcp_syn_cookies_sent_total[5m])) > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "The half-open table is full, and SYN cookies have taken over."

      - alert: XdptcpHandlerPanics
        expr: sum by (instance) (increase(xdptcp_handler_panics_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A handler has panicked. The log has the stack."

      - alert: XdptcpNoHealthyBackend
        expr: max by (instance, pool) (xdptcp_proxy_backend_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has no healthy backend."

      # Such a pool has no series for any backend, so the rule above cannot see it.
      - alert: XdptcpPoolEmpty
        expr: max by (instance, pool) (xdptcp_proxy_pool_backends) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has no backend at all. See whether its names resolve."

      - alert: XdptcpPoolOutOfService
        expr: |
          max by (instance, pool) (xdptcp_proxy_pool_backends_serving) == 0
          and max by (instance, pool) (xdptcp_proxy_backend_up) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Every backend of pool {{ $labels.pool }} that is not down is drained, disabled or of weight 0."

      - alert: XdptcpNameUnresolved
        expr: |
          max by (instance, pool) (xdptcp_proxy_pool_unresolved_names) > 0
          and max by (instance, pool) (xdptcp_proxy_pool_backends) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A name in pool {{ $labels.pool }} has no address. xdptcp status says which."

      - alert: XdptcpCannotDial
        expr: min by (instance, pool) (xdptcp_proxy_backend_dialable) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The proxy cannot dial a backend of pool {{ $labels.pool }} for a reason of its own. xdptcp status gives it."

      - alert: XdptcpQueueOverflow
        expr: sum by (instance, frontend) (rate(xdptcp_proxy_frontend_errors_total{cause=~"queue_full|queue_timeout"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.frontend }} find the queue full, or wait in it too long."

      - alert: XdptcpReloadRejected
        expr: xdptcp_proxy_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The configuration on disk was rejected. The log says why."

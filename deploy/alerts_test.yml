# promtool test rules alerts_test.yml
# In each test all is well for ten minutes, and then one thing goes wrong.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="a",job="xdptcp"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: XdptcpDown, eval_time: 10m}
      - alertname: XdptcpDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", job: "xdptcp"}
            exp_annotations: {summary: "a does not answer scrapes."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_worker_up{instance="a",worker="0"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: XdptcpWorkerStuck, eval_time: 10m}
      - alertname: XdptcpWorkerStuck
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", worker: "0"}
            exp_annotations: {summary: "Worker 0 is not turning. Look for a handler that blocks."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_link_up{instance="a",interface="eth0"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: XdptcpLinkDown, eval_time: 10m}
      - alertname: XdptcpLinkDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", interface: "eth0"}
            exp_annotations: {summary: "eth0 is down or has no carrier."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_info{instance="a",interface="eth0",xdp_mode="native"}', values: 1x10 stale}
      - {series: 'xdptcp_info{instance="a",interface="eth0",xdp_mode="generic"}', values: _x11 1x30}
    alert_rule_test:
      - {alertname: XdptcpGenericMode, eval_time: 10m}
      - alertname: XdptcpGenericMode
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, instance: "a", interface: "eth0"}
            exp_annotations: {summary: "eth0 runs in the slower generic mode. Run xdptcp doctor."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_worker_busy_seconds_total{instance="a",worker="0"}', values: 0+30x10 358+58x30}
    alert_rule_test:
      - {alertname: XdptcpWorkerSaturated, eval_time: 10m}
      - alertname: XdptcpWorkerSaturated
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", worker: "0"}
            exp_annotations: {summary: "Worker 0 is over 90% busy. Add queues and CPUs, or nodes."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_drops_total{instance="a",interface="eth0",layer="ring"}', values: 0+1x10 100+100x30}
      - {series: 'xdptcp_drops_total{instance="a",interface="eth0",layer="tcp"}', values: 0+500x40}
      - {series: 'xdptcp_frames_received_total{instance="a",interface="eth0"}', values: 0+10000x40}
    alert_rule_test:
      - {alertname: XdptcpLosingFrames, eval_time: 10m}
      - alertname: XdptcpLosingFrames
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", interface: "eth0"}
            exp_annotations: {summary: "eth0 loses over 0.1% of its frames on this host. See the drops by reason."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_retransmits_total{instance="a",interface="eth0"}', values: 0+100x10 2000+1000x30}
      - {series: 'xdptcp_retransmits_total{instance="a",interface="eth1"}', values: 0x40}
      - {series: 'xdptcp_segments_sent_total{instance="a",interface="eth0"}', values: 0+10x40}
      - {series: 'xdptcp_segments_sent_total{instance="a",interface="eth1"}', values: 0+10000x40}
    alert_rule_test:
      - {alertname: XdptcpRetransmitting, eval_time: 14m}
      - alertname: XdptcpRetransmitting
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "Over 5% of what a sends is retransmitted. Look for loss on the path."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_pool_used_bytes{instance="a",pool="memory"}', values: 50x10 95x30}
      - {series: 'xdptcp_pool_limit_bytes{instance="a",pool="memory"}', values: 100x40}
      - {series: 'xdptcp_pool_used_bytes{instance="a",interface="eth1",pool="memory"}', values: 0x40}
      - {series: 'xdptcp_pool_limit_bytes{instance="a",interface="eth1",pool="memory"}', values: 0x40}
      - {series: 'xdptcp_pool_used_entries{instance="a",pool="time_wait"}', values: 100x40}
      - {series: 'xdptcp_pool_limit_entries{instance="a",pool="time_wait"}', values: 100x40}
    alert_rule_test:
      - {alertname: XdptcpPoolNearlyFull, eval_time: 10m}
      - alertname: XdptcpPoolNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", pool: "memory"}
            exp_annotations: {summary: "The memory pool is over 90% full on a worker. Raise its limit."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_limit_hits_total{instance="a",limit="local_ports"}', values: 0x10 1+1x30}
      - {series: 'xdptcp_limit_hits_total{instance="a",limit="time_wait"}', values: 0+9x40}
    alert_rule_test:
      - {alertname: XdptcpRefusingWork, eval_time: 10m}
      - alertname: XdptcpRefusingWork
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "Work is being refused at a limit."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_syn_cookies_sent_total{instance="a"}', values: 0x10 1000+1000x30}
    alert_rule_test:
      - {alertname: XdptcpSynFlood, eval_time: 10m}
      - alertname: XdptcpSynFlood
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, instance: "a"}
            exp_annotations: {summary: "The half-open table is full, and SYN cookies have taken over."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_handler_panics_total{instance="a"}', values: 0x10 1x30}
    alert_rule_test:
      - {alertname: XdptcpHandlerPanics, eval_time: 10m}
      - alertname: XdptcpHandlerPanics
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "A handler has panicked. The log has the stack."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_backend_up{instance="a",pool="web",backend="1"}', values: 1x10 0x30}
      - {series: 'xdptcp_proxy_backend_up{instance="a",pool="web",backend="2"}', values: 0x40}
    alert_rule_test:
      - {alertname: XdptcpNoHealthyBackend, eval_time: 10m}
      - alertname: XdptcpNoHealthyBackend
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", pool: "web"}
            exp_annotations: {summary: "Pool web has no healthy backend."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_last_reload_successful{instance="a"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: XdptcpReloadRejected, eval_time: 10m}
      - alertname: XdptcpReloadRejected
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "The configuration on disk was rejected. The log says why."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_deaf{instance="a",interface="eth0"}', values: 0x10 1 0 0 1 0x20}
    alert_rule_test:
      - {alertname: XdptcpDeaf, eval_time: 10m}
      - alertname: XdptcpDeaf
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", interface: "eth0"}
            exp_annotations: {summary: "Frames steered on eth0 reach no socket. The log gives the likely cause."}
      - {alertname: XdptcpDeaf, eval_time: 30m}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_tx_stalled{instance="a",interface="eth0"}', values: 0x10 1x30}
      - {series: 'xdptcp_tx_stalls_total{instance="a",interface="eth0"}', values: 0x10 1x30}
      - {series: 'xdptcp_tx_stalled{instance="a",interface="eth1"}', values: 0x40}
      - {series: 'xdptcp_tx_stalls_total{instance="a",interface="eth1"}', values: 0x4 1x5 2+1x30}
    alert_rule_test:
      - {alertname: XdptcpTxStalled, eval_time: 10m}
      - alertname: XdptcpTxStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", interface: "eth0"}
            exp_annotations: {summary: "A queue of eth0 sends nothing, or keeps stalling. See the log and dmesg."}
          - exp_labels: {severity: critical, instance: "a", interface: "eth1"}
            exp_annotations: {summary: "A queue of eth1 sends nothing, or keeps stalling. See the log and dmesg."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_ready{instance="a",interface="eth0"}', values: 1x10 0x30}
      - {series: 'xdptcp_deaf{instance="a",interface="eth0"}', values: 0x40}
      - {series: 'xdptcp_ready{instance="b",interface="eth0"}', values: 1x10 0x30}
      - {series: 'xdptcp_deaf{instance="b",interface="eth1"}', values: 0x10 1x30}
    alert_rule_test:
      - {alertname: XdptcpNotReady, eval_time: 10m}
      - alertname: XdptcpNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a"}
            exp_annotations: {summary: "a cannot serve its peers. /readyz and xdptcp doctor give the cause."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_pool_backends{instance="a",pool="web"}', values: _x10 0x30}
      - {series: 'xdptcp_proxy_pool_backends_serving{instance="a",pool="web"}', values: _x10 0x30}
      - {series: 'xdptcp_proxy_pool_unresolved_names{instance="a",pool="web"}', values: _x10 1x30}
      - {series: 'xdptcp_proxy_pool_backends{instance="a",pool="db"}', values: 2x40}
    alert_rule_test:
      - {alertname: XdptcpPoolEmpty, eval_time: 10m}
      - alertname: XdptcpPoolEmpty
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", pool: "web"}
            exp_annotations: {summary: "Pool web has no backend at all. See whether its names resolve."}
      - {alertname: XdptcpNameUnresolved, eval_time: 30m}
      - {alertname: XdptcpPoolOutOfService, eval_time: 30m}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_pool_backends_serving{instance="a",pool="web"}', values: 1x10 0x30}
      - {series: 'xdptcp_proxy_backend_up{instance="a",pool="web",backend="1"}', values: 1x40}
      - {series: 'xdptcp_proxy_backend_up{instance="a",pool="web",backend="2"}', values: 1x10 0x30}
      - {series: 'xdptcp_proxy_pool_backends_serving{instance="a",pool="db"}', values: 1x10 0x30}
      - {series: 'xdptcp_proxy_backend_up{instance="a",pool="db",backend="1"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: XdptcpPoolOutOfService, eval_time: 10m}
      - alertname: XdptcpPoolOutOfService
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", pool: "web"}
            exp_annotations: {summary: "Every backend of pool web that is not down is drained, disabled or of weight 0."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_pool_backends{instance="a",pool="web"}', values: 2x40}
      - {series: 'xdptcp_proxy_pool_unresolved_names{instance="a",pool="web"}', values: 0x10 1x30}
    alert_rule_test:
      - {alertname: XdptcpNameUnresolved, eval_time: 10m}
      - alertname: XdptcpNameUnresolved
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", pool: "web"}
            exp_annotations: {summary: "A name in pool web has no address. xdptcp status says which."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_backend_dialable{instance="a",pool="web",backend="1"}', values: 1x10 0x30}
      - {series: 'xdptcp_proxy_backend_dialable{instance="a",pool="web",backend="2"}', values: 1x40}
    alert_rule_test:
      - {alertname: XdptcpCannotDial, eval_time: 10m}
      - alertname: XdptcpCannotDial
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", pool: "web"}
            exp_annotations: {summary: "The proxy cannot dial a backend of pool web for a reason of its own. xdptcp status gives it."}

  - interval: 1m
    input_series:
      - {series: 'xdptcp_proxy_frontend_errors_total{instance="a",frontend="web",cause="queue_timeout"}', values: 0x10 1+1x30}
      - {series: 'xdptcp_proxy_frontend_errors_total{instance="a",frontend="db",cause="denied"}', values: 0+9x40}
      - {series: 'xdptcp_proxy_frontend_errors_total{instance="a",frontend="db",cause="queue_full"}', values: 0x25 7x15}
    alert_rule_test:
      - {alertname: XdptcpQueueOverflow, eval_time: 10m}
      - alertname: XdptcpQueueOverflow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", frontend: "web"}
            exp_annotations: {summary: "Clients of web find the queue full, or wait in it too long."}

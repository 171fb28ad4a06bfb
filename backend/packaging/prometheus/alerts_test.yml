# promtool test rules alerts_test.yml
# All is well for 19 minutes, then each thing goes wrong.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="pagepress",instance="h"}', values: 1x19 0x20}
    alert_rule_test:
      - {eval_time: 20m, alertname: PagepressDown, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressDown
        exp_alerts:
          - exp_labels: {instance: h, job: pagepress, severity: critical}
            exp_annotations:
              summary: "The daemon on h does not answer, so its guests may be waiting for their swap."

  - interval: 1m
    input_series:
      - {series: 'pagepress_store_lost{instance="h",vm="a"}', values: 0x19 1x20}
    alert_rule_test:
      - {eval_time: 19m, alertname: PagepressStoreLost, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressStoreLost
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: critical}
            exp_annotations:
              summary: "Pages that a on h swapped out are gone. Reboot the guest."

  - interval: 1m
    input_series:
      - {series: 'pagepress_migration_state{instance="h",vm="a",state="waiting"}', values: 0x19 1x20}
      - {series: 'pagepress_migration_state{instance="h",vm="b",state="sending"}', values: 1x40}
    alert_rule_test:
      - {eval_time: 20m, alertname: PagepressMoveStuck, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressMoveStuck
        exp_alerts:
          - exp_labels: {instance: h, vm: a, state: waiting, severity: critical}
            exp_annotations:
              summary: "The pages of a on h cannot be fetched or sealed. pagepress status says why."

  - interval: 1m
    input_series:
      - {series: 'pagepress_refused_requests_total{instance="h",vm="a",reason="damaged"}', values: 0x19 1+1x20}
      - {series: 'pagepress_refused_requests_total{instance="h",vm="a",reason="unsupported"}', values: 0+1x40}
    alert_rule_test:
      - {eval_time: 19m, alertname: PagepressReadsFailing, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressReadsFailing
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: critical}
            exp_annotations:
              summary: "a on h gets I/O errors, which kill its processes. See the daemon's log."

  - interval: 1m
    input_series:
      - {series: 'pagepress_refused_requests_total{instance="h",vm="a",reason="spill_full"}', values: 0x19 1+1x20}
    alert_rule_test:
      - {eval_time: 19m, alertname: PagepressOutOfRoom, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressOutOfRoom
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: critical}
            exp_annotations:
              summary: "a on h cannot swap out, as its pool and spill are full or stalled."

  - interval: 1m
    input_series:
      - {series: 'pagepress_connected{instance="h",vm="a"}', values: 0x40}
      - {series: 'pagepress_stored_pages{instance="h",vm="a"}', values: 0x19 9x20}
    alert_rule_test:
      - {eval_time: 24m, alertname: PagepressDisconnected, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressDisconnected
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: warning}
            exp_annotations:
              summary: "Pages are held for a on h, but QEMU is not connected. Does its chardev reconnect?"

  - interval: 1m
    input_series:
      - {series: 'pagepress_stored_pages{instance="h",vm="a"}', values: 80x19 95x20}
      - {series: 'pagepress_capacity_bytes{instance="h",vm="a"}', values: 409600x40}
    alert_rule_test:
      - {eval_time: 29m, alertname: PagepressSwapNearlyFull, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressSwapNearlyFull
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: warning}
            exp_annotations:
              summary: "The swap of a on h is over 90% full."

  - interval: 1m
    input_series:
      - {series: 'pagepress_fault_duration_seconds_sum{instance="h",vm="a",tier="spill"}', values: 0+6x19 150+40x20}
      - {series: 'pagepress_fault_duration_seconds_sum{instance="h",vm="a",tier="pool"}', values: 0+60x40}
    alert_rule_test:
      - {eval_time: 29m, alertname: PagepressWaitingForDisk, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressWaitingForDisk
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: warning}
            exp_annotations:
              summary: "a on h waits for the spill over a quarter of the time. Give its pool more RAM."

  - interval: 1m
    input_series:
      - {series: 'pagepress_budget_met{instance="h",vm="a"}', values: 0x40}
      - {series: 'pagepress_connected{instance="h",vm="a"}', values: 0x19 1x20}
    alert_rule_test:
      - {eval_time: 29m, alertname: PagepressBudgetUnmet, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressBudgetUnmet
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: warning}
            exp_annotations:
              summary: "a on h is not within its budget. `pagepress status` says why."

  - interval: 1m
    input_series:
      - {series: 'pagepress_sizing_reason{instance="h",vm="a",reason="host_pressure"}', values: 0x19 1x20}
      - {series: 'pagepress_sizing_reason{instance="h",vm="a",reason="demand"}', values: 1x19 0x20}
    alert_rule_test:
      - {eval_time: 24m, alertname: PagepressHostShortOfMemory, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressHostShortOfMemory
        exp_alerts:
          - exp_labels: {instance: h, severity: warning}
            exp_annotations:
              summary: "h is short of memory, so its pools are going to disk."

  - interval: 1m
    input_series:
      - {series: 'pagepress_config_stale{instance="h",vm="a"}', values: 0x19 1x20}
    alert_rule_test:
      - {eval_time: 24m, alertname: PagepressReloadRefused, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressReloadRefused
        exp_alerts:
          - exp_labels: {instance: h, severity: warning}
            exp_annotations:
              summary: "The config file on h was refused, and a restart would fail on it."

  - interval: 1m
    input_series:
      - {series: 'pagepress_slowdown_ratio{instance="h",vm="a"}', values: 0.005x5 0.05 0.005x12 0.02x20}
      - {series: 'pagepress_slowdown_target_ratio{instance="h",vm="a"}', values: 0.01x40}
      - {series: 'pagepress_slowdown_ratio{instance="h",vm="without a target"}', values: 0.5x40}
    alert_rule_test:
      - {eval_time: 11m, alertname: PagepressSlowdownOverTarget, exp_alerts: []}
      - {eval_time: 24m, alertname: PagepressSlowdownOverTarget, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressSlowdownOverTarget
        exp_alerts:
          - exp_labels: {instance: h, vm: a, severity: warning}
            exp_annotations:
              summary: "a on h loses more time to memory than its target allows. It needs more RAM, or a larger budget."

  - interval: 1m
    input_series:
      - {series: 'pagepress_total_budget_met{instance="h",vm="a"}', values: 1x19 0x20}
      - {series: 'pagepress_total_budget_met{instance="h",vm="b"}', values: 1x19 0x20}
    alert_rule_test:
      - {eval_time: 24m, alertname: PagepressTotalBudgetUnmet, exp_alerts: []}
      - eval_time: 38m
        alertname: PagepressTotalBudgetUnmet
        exp_alerts:
          - exp_labels: {instance: h, severity: warning}
            exp_annotations:
              summary: "The VMs on h are not within their total budget. `pagepress status` says why."

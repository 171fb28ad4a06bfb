groups:
  - name: pagepress
    rules:
      - alert: PagepressDown
        expr: up{job="pagepress"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon on {{ $labels.instance }} does not answer, so its guests may be waiting for their swap."

      - alert: PagepressStoreLost
        expr: pagepress_store_lost == 1
        labels: {severity: critical}
        annotations:
          summary: "Pages that {{ $labels.vm }} on {{ $labels.instance }} swapped out are gone. Reboot the guest."

      - alert: PagepressMoveStuck
        expr: pagepress_migration_state{state=~"waiting|cannot_seal"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The pages of {{ $labels.vm }} on {{ $labels.instance }} cannot be fetched or sealed. pagepress status says why."

      - alert: PagepressReadsFailing
        expr: sum by (instance, vm) (increase(pagepress_refused_requests_total{reason=~"damaged|store_lost|spill_failed"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vm }} on {{ $labels.instance }} gets I/O errors, which kill its processes. See the daemon's log."

      - alert: PagepressOutOfRoom
        expr: sum by (instance, vm) (increase(pagepress_refused_requests_total{reason=~"spill_full|spill_stalled|pool_full|state_full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vm }} on {{ $labels.instance }} cannot swap out, as its pool and spill are full or stalled."

      - alert: PagepressDisconnected
        expr: pagepress_connected == 0 and pagepress_stored_pages > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Pages are held for {{ $labels.vm }} on {{ $labels.instance }}, but QEMU is not connected. Does its chardev reconnect?"

      - alert: PagepressSwapNearlyFull
        expr: pagepress_stored_pages * 4096 / pagepress_capacity_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The swap of {{ $labels.vm }} on {{ $labels.instance }} is over 90% full."

      - alert: PagepressWaitingForDisk
        expr: sum by (instance, vm) (rate(pagepress_fault_duration_seconds_sum{tier="spill"}[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} on {{ $labels.instance }} waits for the spill over a quarter of the time. Give its pool more RAM."

      - alert: PagepressBudgetUnmet
        expr: pagepress_budget_met == 0 and pagepress_connected == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} on {{ $labels.instance }} is not within its budget. `pagepress status` says why."

      - alert: PagepressSlowdownOverTarget
        expr: avg_over_time(pagepress_slowdown_ratio[5m]) > pagepress_slowdown_target_ratio
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} on {{ $labels.instance }} loses more time to memory than its target allows. It needs more RAM, or a larger budget."

      - alert: PagepressTotalBudgetUnmet
        expr: min by (instance) (pagepress_total_budget_met) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The VMs on {{ $labels.instance }} are not within their total budget. `pagepress status` says why."

      - alert: PagepressHostShortOfMemory
        expr: max by (instance) (pagepress_sizing_reason{reason="host_pressure"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of memory, so its pools are going to disk."

      - alert: PagepressReloadRefused
        expr: max by (instance) (pagepress_config_stale) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The config file on {{ $labels.instance }} was refused, and a restart would fail on it."

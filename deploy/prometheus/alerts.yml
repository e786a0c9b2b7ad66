groups:
  - name: roamcast
    rules:
      - alert: RoamcastDown
        expr: up{job="roamcast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Its streams may still flow, but no node can move. See `systemctl status roamcast`.

      - alert: RoamcastUnhealthy
        expr: roamcast_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not healthy"
          description: Its `/health` says why, and `roamcast doctor` names remedies.

      - alert: RoamcastStoreFailing
        expr: increase(roamcast_store_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot save its state"
          description: A restart may lose bindings. Check the disk under `state-dir`; the log has the error.

      - alert: RoamcastClusterAddressUnserved
        expr: sum by (cluster, address) (roamcast_cluster_serving) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "No member of {{ $labels.cluster }} serves {{ $labels.address }}"
          description: Its nodes cannot register. See `journalctl -u keepalived` and `roamcast show` on each member.

      - alert: RoamcastClusterAddressServedTwice
        expr: sum by (cluster, address) (roamcast_cluster_serving) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Several members of {{ $labels.cluster }} serve {{ $labels.address }}"
          description: They hear neither each other's VRRP nor etcd, and listeners may get duplicates.

      - alert: RoamcastClusterLacksEtcd
        expr: roamcast_cluster_etcd_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reaches no etcd with a quorum"
          description: It goes on serving, but no node can be added, and a successor would lack the latest moves.

      - alert: RoamcastClusterFlapping
        expr: increase(roamcast_cluster_takeovers_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps taking an address over"
          description: Check the link that VRRP uses, and the load of the members.

      - alert: RoamcastReloadRefused
        expr: >-
          increase(roamcast_reloads_total{outcome="refused"}[1h]) > 0
          unless ignoring (outcome) increase(roamcast_reloads_total{outcome="applied"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its configuration, and runs on the old one"
          description: The next start may fail. The log names the line and the remedy.

      - alert: RoamcastReplayHasGaps
        expr: increase(roamcast_replay_gaps_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had outages that replay did not make up for"
          description: See `roamcast show replay`. Raise the node's `replay`, or the agent's `limits.history`.

      # The limit of bindings is the number of configured nodes, all of which may be away.
      - alert: RoamcastTableNearlyFull
        expr: roamcast_table_entries{table!="bindings"} / roamcast_table_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its table of {{ $labels.table }}"
          description: A full table refuses new entries, and a full history gets shorter. Raise its key in `[limits]`.

      - alert: RoamcastTableFull
        expr: >-
          increase(roamcast_table_refusals_total[5m]) > 0
          or increase(roamcast_rejected_messages_total{reason="table_full"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses nodes or groups for lack of room"
          description: The log names the key in `[limits]` to raise.

      - alert: RoamcastRegistrationsRefused
        expr: sum without (code) (rate(roamcast_registrations_total{code!~"0|1"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Registrations keep being refused at {{ $labels.instance }}, in its role {{ $labels.role }}"
          description: The log names the node and the reason.

      - alert: RoamcastMessagesFailAuthentication
        expr: rate(roamcast_rejected_messages_total{reason=~"authentication|replay"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting control messages: {{ $labels.reason }}"
          description: A key or a clock differs between two ends, or someone forges messages. The log names the sender.

      - alert: RoamcastSlowHandoffs
        expr: histogram_quantile(0.9, rate(roamcast_handoff_seconds_bucket[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the handoffs at {{ $labels.instance }} take over {{ $value | humanizeDuration }}"
          description: Look for loss or delay on the way to the home agents, with `roamcast show peers`.

      - alert: RoamcastProvidersFailing
        expr: increase(roamcast_failovers_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Standby providers keep taking over at {{ $labels.instance }}"
          description: A home agent or the way to it is unsteady, or `mom.standby-timeout` is too short.

      # The other reasons are decisions, not faults.
      - alert: RoamcastLosingDatagrams
        expr: >-
          rate(roamcast_dropped_packets_total{
            reason=~"no_route|no_buffer|transmit_failed|tunnel_loop|queue_full|fragment_lost"}[5m]) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanize }} datagrams a second: {{ $labels.reason }}"
          description: Run `roamcast doctor` and `roamcast show groups` there.

      - alert: RoamcastInterfaceDropping
        expr: rate(roamcast_interface_transmit_drops_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} drops {{ $value | humanize }} frames a second"
          description: The link is full, or its transmit ring is small. `roamcast doctor` checks the ring.

      - alert: RoamcastLostXdp
        expr: roamcast_interface_xdp == 0 and max_over_time(roamcast_interface_xdp[1d]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} no longer has native XDP"
          description: It is gone, or TC serves it, which is slower. `roamcast show status` says why.

      - alert: RoamcastSlowPathBusy
        expr: rate(roamcast_slow_path_packets_total[5m]) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize }} packets a second pass through the controller of {{ $labels.instance }}"
          description: Most likely a router fragments the tunnel packets. Set `dataplane.tunnel-mtu` where they are sent.

      - alert: RoamcastSightingsEvicted
        expr: rate(roamcast_sightings_evicted_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} forgets datagrams early, and may let duplicates through"
          description: Raise `limits.sightings`.

# Alerts for nfvpermit. List this file under rule_files in prometheus.yml.
# NfvpermitDown expects the scrape job to be named nfvpermit.
groups:
  - name: nfvpermit-daemon
    rules:
      - alert: NfvpermitDown
        expr: up{job="nfvpermit"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "nfvpermit on {{ $labels.instance }} does not answer"
          description: "Grants no longer follow the traffic. See journalctl -u nfvpermit."

      # The second half keeps it quiet for a daemon whose interval is minutes long.
      - alert: NfvpermitStalled
        expr: changes(nfvpermit_ticks_total[5m]) == 0 and nfvpermit_interval_seconds <= 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "nfvpermit on {{ $labels.instance }} answers, but does not tick"
          description: "Grants no longer follow the traffic. Restart the daemon."

      - alert: NfvpermitTicksLate
        expr: rate(nfvpermit_late_ticks_total[5m]) / rate(nfvpermit_ticks_total[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of ticks on {{ $labels.instance }} are late"
          description: "Give the daemon a core that no VNF polls on, or lengthen interval."

      - alert: NfvpermitCannotApply
        expr: increase(nfvpermit_errors_total{step=~"apply|schedule"}[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.step }} step keeps failing on {{ $labels.instance }}"
          description: "nfvpermit status shows the host's reason."

      - alert: NfvpermitCannotSample
        expr: increase(nfvpermit_errors_total{step="sample"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The traffic of a VNF on {{ $labels.instance }} cannot be read"
          description: "It keeps its last grant. nfvpermit status names it and the cause."

      - alert: NfvpermitStepFails
        expr: increase(nfvpermit_errors_total{step=~"roster|learn|counters|predict|report"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.step }} step keeps failing on {{ $labels.instance }}"
          description: "The other steps go on. nfvpermit status and the log give the cause."

      - alert: NfvpermitReloadRefused
        expr: >-
          increase(nfvpermit_errors_total{step="reload"}[30m]) > 0
          unless ignoring (step) increase(nfvpermit_reloads_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "nfvpermit on {{ $labels.instance }} refused its new config"
          description: "The old one runs, but a restart may fail. Run nfvpermit check."

      - alert: NfvpermitGroupsDisturbed
        expr: increase(nfvpermit_repairs_total[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Another tool keeps changing our resctrl groups on {{ $labels.instance }}"
          description: "Each change is undone at the next tick. The log says what changed."

      - alert: NfvpermitUnlistedKey
        expr: increase(nfvpermit_api_refused_keys_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "An unlisted key tried the API of {{ $labels.instance }}"
          description: "It was refused. The log has the key and its address."

      - alert: NfvpermitApiBug
        expr: increase(nfvpermit_api_errors_total{code="internal"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A request hit a bug in nfvpermit on {{ $labels.instance }}"
          description: "The daemon goes on. The log has the traceback."

  - name: nfvpermit-vnfs
    rules:
      # By the counters, so that the ticks between two scrapes count too.
      - alert: NfvpermitVnfMissesSla
        expr: >-
          rate(nfvpermit_vnf_missed_ticks_total[10m])
          / ignoring (vnf) group_left rate(nfvpermit_ticks_total[10m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.vnf }} on {{ $labels.instance }} misses its SLA in
            {{ $value | humanizePercentage }} of ticks
          description: "nfvpermit status shows its loss, and says what it lacks."

      # The second half keeps it quiet for loss that max_loss or sla_gbps allows.
      - alert: NfvpermitVnfLosesPackets
        expr: >-
          avg_over_time(nfvpermit_vnf_loss_ratio[5m]) > 0.01
          and increase(nfvpermit_vnf_missed_ticks_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.vnf }} on {{ $labels.instance }} loses
            {{ $value | humanizePercentage }} of its packets
          description: "If nfvpermit status says that it has enough, set learn = true for it."

      # By the profile, not by the packets. An average, so that short lapses are noticed too.
      # A VNF that learns is judged by its loss alone, and backend = "none" guarantees nothing.
      - alert: NfvpermitVnfNotGuaranteed
        expr: >-
          avg_over_time(nfvpermit_vnf_guaranteed[10m]) < 0.9
          and nfvpermit_vnf_guaranteed >= 0
          unless nfvpermit_vnf_learning == 1
          unless on (job, instance) nfvpermit_info{backend="none"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.vnf }} on {{ $labels.instance }} is guaranteed only
            {{ $value | humanizePercentage }} of the time
          description: "nfvpermit status says what it lacks."

      - alert: NfvpermitVnfNeedsMigration
        expr: nfvpermit_vnf_needs_migration == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vnf }} cannot be satisfied on {{ $labels.instance }}"
          description: "Move it, or some of its traffic. The admit operation finds a host with room."

      - alert: NfvpermitVnfWaysShared
        expr: nfvpermit_vnf_shared_ways > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.group }} shares ways with {{ $labels.vnf }} on {{ $labels.instance }}"
          description: "The VNF is not isolated from it. Narrow its mask to the best-effort ways."

      - alert: NfvpermitModelStale
        expr: nfvpermit_vnf_model_stale == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The model of {{ $labels.vnf }} on {{ $labels.instance }} no longer fits"
          description: "Its throughput keeps missing the prediction. Measure and train it again."

      - alert: NfvpermitElementOverloaded
        expr: nfvpermit_element_overloaded == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Chain element {{ $labels.element }} on {{ $labels.instance }} is overloaded"
          description: "Its core cannot keep up. Move an element, or scale this one out."

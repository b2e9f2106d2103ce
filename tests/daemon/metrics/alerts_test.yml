# promtool's unit tests: each rule fires when it should, and a healthy daemon sets off none.
rule_files: [../../../configs/prometheus-alerts.yml]
evaluation_interval: 1m
tests:
  - name: healthy, with a passing hiccup of each kind
    interval: 1m
    input_series:
      - {series: 'up{job="nfvpermit",instance="a"}', values: 1x10 0 1x30}
      - {series: 'nfvpermit_ticks_total{instance="a"}', values: 0+60x20 0+60x20}
      - {series: 'nfvpermit_interval_seconds{instance="a"}', values: 1x40}
      - {series: 'nfvpermit_ticks_total{instance="hourly"}', values: 1x40}
      - {series: 'nfvpermit_interval_seconds{instance="hourly"}', values: 3600x40}
      - {series: 'nfvpermit_late_ticks_total{instance="a"}', values: 0+1x40}
      - {series: 'nfvpermit_errors_total{instance="a",step="apply"}', values: 0x10 1x30}
      - {series: 'nfvpermit_errors_total{instance="a",step="sample"}', values: 0x10 9x30}
      - {series: 'nfvpermit_errors_total{instance="a",step="reload"}', values: 0x10 1x30}
      - {series: 'nfvpermit_reloads_total{instance="a"}', values: 0x10 1x30}
      - {series: 'nfvpermit_repairs_total{instance="a"}', values: 0x10 1x30}
      - {series: 'nfvpermit_api_refused_keys_total{instance="a"}', values: 4x40}
      - {series: 'nfvpermit_api_errors_total{instance="a",code="bad_request"}', values: 0+5x40}
      - {series: 'nfvpermit_vnf_guaranteed{instance="a",vnf="fw"}', values: 1x10 0 1x30}
      - {series: 'nfvpermit_vnf_needs_migration{instance="a",vnf="fw"}', values: 0x10 1 0x30}
      - {series: 'nfvpermit_vnf_model_stale{instance="a",vnf="fw"}', values: 0x10 1 0x30}
      - {series: 'nfvpermit_element_overloaded{instance="a",element="e"}', values: 0x10 1 0x30}
      - {series: 'nfvpermit_info{instance="nic",backend="none"}', values: 1x40}
      - {series: 'nfvpermit_vnf_guaranteed{instance="nic",vnf="fw"}', values: 0x40}
      - {series: 'nfvpermit_errors_total{instance="a",step="learn"}', values: 0x10 1x30}
      - {series: 'nfvpermit_vnf_missed_ticks_total{instance="a",vnf="fw"}', values: 0x10 60x30}
      - {series: 'nfvpermit_vnf_loss_ratio{instance="a",vnf="fw"}', values: 0x10 0.5 0x30}
      - {series: 'nfvpermit_vnf_missed_ticks_total{instance="a",vnf="over-its-sla"}', values: 0x40}
      - {series: 'nfvpermit_vnf_loss_ratio{instance="a",vnf="over-its-sla"}', values: 0.3x40}
      - {series: 'nfvpermit_vnf_guaranteed{instance="a",vnf="new"}', values: 0x40}
      - {series: 'nfvpermit_vnf_learning{instance="a",vnf="new"}', values: 1x40}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[40m])', eval_time: 40m, exp_samples: []}

  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'up{job="nfvpermit",instance="a"}', values: 0x20}
      - {series: 'nfvpermit_ticks_total{instance="stuck"}', values: 5x20}
      - {series: 'nfvpermit_interval_seconds{instance="stuck"}', values: 1x20}
      - {series: 'nfvpermit_ticks_total{instance="a"}', values: 0+60x20}
      - {series: 'nfvpermit_late_ticks_total{instance="a"}', values: 0+6x20}
      - {series: 'nfvpermit_errors_total{instance="a",step="apply"}', values: 0+60x20}
      - {series: 'nfvpermit_errors_total{instance="a",step="sample"}', values: 0+60x20}
      - {series: 'nfvpermit_errors_total{instance="a",step="reload"}', values: 0x10 1x10}
      - {series: 'nfvpermit_reloads_total{instance="a"}', values: 2x20}
      - {series: 'nfvpermit_repairs_total{instance="a"}', values: 0+1x20}
      - {series: 'nfvpermit_api_refused_keys_total{instance="a"}', values: 0x15 1x5}
      - {series: 'nfvpermit_api_errors_total{instance="a",code="internal"}', values: 0x15 1x5}
      - {series: 'nfvpermit_info{instance="a",backend="resctrl"}', values: 1x20}
      - {series: 'nfvpermit_vnf_guaranteed{instance="a",vnf="fw"}', values: 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1}
      - {series: 'nfvpermit_vnf_needs_migration{instance="a",vnf="a\"b\nc"}', values: 1x20}
      - {series: 'nfvpermit_vnf_shared_ways{instance="a",vnf="fw",domain="0",group="g"}', values: 2x20}
      - {series: 'nfvpermit_vnf_model_stale{instance="a",vnf="fw"}', values: 1x20}
      - {series: 'nfvpermit_element_overloaded{instance="a",element="e"}', values: 1x20}
      - {series: 'nfvpermit_errors_total{instance="a",step="learn"}', values: 0+60x20}
      - {series: 'nfvpermit_vnf_missed_ticks_total{instance="a",vnf="fw"}', values: 0+15x20}
      - {series: 'nfvpermit_vnf_loss_ratio{instance="a",vnf="fw"}', values: 0.16x20}
      - {series: 'nfvpermit_vnf_learning{instance="a",vnf="fw"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="NfvpermitDown"}', value: 1}
          - {labels: '{alertname="NfvpermitStalled"}', value: 1}
          - {labels: '{alertname="NfvpermitTicksLate"}', value: 1}
          - {labels: '{alertname="NfvpermitCannotApply"}', value: 1}
          - {labels: '{alertname="NfvpermitCannotSample"}', value: 1}
          - {labels: '{alertname="NfvpermitStepFails"}', value: 1}
          - {labels: '{alertname="NfvpermitReloadRefused"}', value: 1}
          - {labels: '{alertname="NfvpermitGroupsDisturbed"}', value: 1}
          - {labels: '{alertname="NfvpermitUnlistedKey"}', value: 1}
          - {labels: '{alertname="NfvpermitApiBug"}', value: 1}
          - {labels: '{alertname="NfvpermitVnfMissesSla"}', value: 1}
          - {labels: '{alertname="NfvpermitVnfLosesPackets"}', value: 1}
          - {labels: '{alertname="NfvpermitVnfNotGuaranteed"}', value: 1}
          - {labels: '{alertname="NfvpermitVnfNeedsMigration"}', value: 1}
          - {labels: '{alertname="NfvpermitVnfWaysShared"}', value: 1}
          - {labels: '{alertname="NfvpermitModelStale"}', value: 1}
          - {labels: '{alertname="NfvpermitElementOverloaded"}', value: 1}
    alert_rule_test:
      - alertname: NfvpermitVnfMissesSla
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, vnf: fw, severity: warning}
            exp_annotations:
              summary: "fw on a misses its SLA in 25% of ticks"
              description: "nfvpermit status shows its loss, and says what it lacks."
      - alertname: NfvpermitVnfNeedsMigration
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, vnf: "a\"b\nc", severity: critical}
            exp_annotations:
              summary: "a\"b\nc cannot be satisfied on a"
              description: "Move it, or some of its traffic. The admit operation finds a host with room."

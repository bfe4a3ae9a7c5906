groups:
  - name: glff-flag-changes
    rules:
      - alert: GlffFlagChanged
        expr: time() - max by (namespace, name, key, value) (glff_flag_change_timestamp_seconds) < 300
        labels: {severity: info}
        annotations:
          summary: '{{ $labels.key }} of {{ $labels.namespace }}/{{ $labels.name }} has changed, and is {{ or $labels.value "gone" }}'

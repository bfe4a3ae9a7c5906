apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "glff.webhookMetadata" . | nindent 2 }}
webhooks:
{{- /* Creates are apart from updates so that no Pod pays for evaluating a match condition. */}}
{{- range $required := list false true }}
{{- range $operation := list "CREATE" "UPDATE" }}
  - name: {{ lower $operation }}{{ if $required }}-required{{ end }}.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list $ "/mutate") | nindent 4 }}
    failurePolicy: {{ ternary "Fail" "Ignore" $required }}
    reinvocationPolicy: IfNeeded
    {{- $label := dict "key" "gitlab-feature-flags.icvr.xyz/require-injection" "operator" (ternary "In" "NotIn" $required) "values" (list "true") }}
    {{- include "glff.namespaceSelector" (list $ (list $label)) | nindent 4 }}
    rules:
      - {apiGroups: [argoproj.io], apiVersions: [v1alpha1], operations: [{{ $operation }}], resources: [rollouts], scope: Namespaced}
      - {apiGroups: [apps], apiVersions: [v1], operations: [{{ $operation }}], resources: [deployments, statefulsets, daemonsets], scope: Namespaced}
    {{- if eq $operation "CREATE" }}
      - {apiGroups: [batch], apiVersions: [v1], operations: [CREATE], resources: [cronjobs, jobs], scope: Namespaced}
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods], scope: Namespaced}
    {{- else }}
      - {apiGroups: [batch], apiVersions: [v1], operations: [UPDATE], resources: [cronjobs], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" $ | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
{{- if (.Values.webhook).keepFlags }}
  # The webhooks above put back what an apply has dropped. So this one is called only if they were not reached, or took it out themselves.
  - name: keep-flags.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/mutate") | nindent 4 }}
    failurePolicy: Fail
    {{- include "glff.namespaceSelector" (list . list) | nindent 4 }}
    rules:
      - {apiGroups: [argoproj.io], apiVersions: [v1alpha1], operations: [UPDATE], resources: [rollouts], scope: Namespaced}
      - {apiGroups: [apps], apiVersions: [v1], operations: [UPDATE], resources: [deployments, statefulsets, daemonsets], scope: Namespaced}
      - {apiGroups: [batch], apiVersions: [v1], operations: [UPDATE], resources: [cronjobs], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
      - name: not-opted-out
        expression: |-
          {{ include "glff.cel.annotation" (list "object" "inject") }}.trim().lowerAscii() != "false"
      - name: loses-its-flags
        expression: |-
          {{- include "glff.cel.losesFlags" . | nindent 10 }}
{{- end }}
  # The spec of a Job or a Pod cannot change. We are called only for an update that would drop what we added.
  - name: update-job.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/mutate") | nindent 4 }}
    failurePolicy: Ignore
    {{- include "glff.namespaceSelector" (list . list) | nindent 4 }}
    rules:
      - {apiGroups: [batch], apiVersions: [v1], operations: [UPDATE], resources: [jobs], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
      - name: injected-and-changed
        expression: >-
          oldObject.spec.template.?metadata.?annotations.orValue({}).exists(key, key.startsWith("gitlab-feature-flags.icvr.xyz/"))
          && object.spec.template != oldObject.spec.template
  - name: update-pod.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/mutate") | nindent 4 }}
    failurePolicy: Ignore
    {{- include "glff.namespaceSelector" (list . list) | nindent 4 }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [pods], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
      - name: injected-and-changed
        expression: >-
          "gitlab-feature-flags.icvr.xyz/injected-in-pod" in oldObject.metadata.?annotations.orValue({})
          && ["containers", "initContainers"].exists(list, ["envFrom", "volumeMounts"].exists(field,
          object.spec[?list].orValue([]).map(c, c[?field].orValue([])) != oldObject.spec[?list].orValue([]).map(c, c[?field].orValue([]))))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "glff.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: resources.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/validate") | nindent 4 }}
    failurePolicy: Fail
    rules:
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [CREATE, UPDATE], resources: [gitlabfeatureflags, gitlabstores], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
      - name: new-spec
        expression: oldObject == null || object.metadata.generation != oldObject.metadata.generation
  # Fails open, as Helm and Flux apply unchanged resources with every deploy. It is called for the sake of its warnings.
  - name: same-spec.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/validate") | nindent 4 }}
    failurePolicy: Ignore
    rules:
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [UPDATE], resources: [gitlabfeatureflags, gitlabstores], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
      - name: same-spec
        expression: object.metadata.generation == oldObject.metadata.generation
  # Fails open, so that one install can create the operator and its stores, and no namespace hangs without the operator.
  - name: lenient.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/validate") | nindent 4 }}
    failurePolicy: Ignore
    rules:
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [CREATE, UPDATE], resources: [clustergitlabstores], scope: Cluster}
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [DELETE], resources: [gitlabfeatureflags], scope: Namespaced}

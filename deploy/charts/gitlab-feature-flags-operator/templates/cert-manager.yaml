{{- if .Values.certManager.enabled }}
{{- $name := include "glff.name" . }}
{{- if not .Values.certManager.issuerRef }}
{{- /* A CA that outlives the certificate, so that a renewal changes no caBundle and fails no request. */}}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-self-signed
  namespace: {{ quote .Release.Namespace }}
  {{- include "glff.commonLabels" . }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-root
  namespace: {{ quote .Release.Namespace }}
  {{- include "glff.commonLabels" . }}
spec:
  isCA: true
  commonName: glff CA
  duration: 87600h
  secretName: {{ $name }}-root
  issuerRef: {name: {{ $name }}-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  ca: {secretName: {{ $name }}-root}
{{- end }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  secretName: {{ $name }}-tls
  issuerRef: {{ default (dict "name" $name) .Values.certManager.issuerRef | toJson }}
{{- end }}

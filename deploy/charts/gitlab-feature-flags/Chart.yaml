apiVersion: v2
name: gitlab-feature-flags
description: Gives a release's Pods the feature flags of a GitLab project
type: application
version: 0.3.0
annotations:
  licenses: Apache-2.0

apiVersion: v2
name: portal
description: An application with two Deployments, a CronJob and a migration hook, which all get its flags.
version: 0.3.0
dependencies:
  - name: gitlab-feature-flags
    version: "*"
    repository: file://../charts/gitlab-feature-flags

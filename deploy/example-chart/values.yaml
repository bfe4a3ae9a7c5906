# The flags' settings are in values-production.yaml of the chart gitlab-feature-flags. Pass that file with -f.

# It stands for your application. Each container prints the flags that it started with.
image: busybox:1.37
# Any change of this is a release.
greeting: hello

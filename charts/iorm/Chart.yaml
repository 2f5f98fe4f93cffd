apiVersion: v2
name: iorm
description: One disk I/O budget for each tenant, across all the nodes of a cluster
type: application
version: 0.2.0
appVersion: 0.2.0
# ValidatingAdmissionPolicy, and the node's name in a pod's token.
kubeVersion: ">=1.30.0-0"
keywords: [storage, iops, throttling, multi-tenancy, cgroup]
annotations:
  licenses: Apache-2.0

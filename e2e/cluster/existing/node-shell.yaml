apiVersion: v1
kind: Namespace
metadata:
  name: iorm-e2e-nodes
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: node-shell
  namespace: iorm-e2e-nodes
spec:
  selector:
    matchLabels: {app: node-shell}
  template:
    metadata:
      labels: {app: node-shell}
    spec:
      hostPID: true
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 1
      containers:
        - name: shell
          image: localhost/iorm-tools:e2e
          securityContext: {privileged: true}

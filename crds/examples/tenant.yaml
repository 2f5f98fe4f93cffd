# The least that a tenant needs: a budget, and whose volumes it covers.
apiVersion: iorm.io/v1alpha1
kind: StorageTenant
metadata:
  name: acme
spec:
  limits:
    iops: 32000
  selector:
    namespaces: [acme-prod]

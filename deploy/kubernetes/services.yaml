# A site must always dial the same group, wherever its pod runs: group N is port 30700 + N of every node.
apiVersion: v1
kind: Service
metadata:
  name: xorcast # Names each pod inside the cluster, as xorcast-0.xorcast, for Prometheus.
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: xorcast
  ports:
    - name: https
      port: 8700
---
apiVersion: v1
kind: Service
metadata:
  name: xorcast-0
spec:
  type: NodePort
  selector:
    app.kubernetes.io/name: xorcast
    group: "0"
  ports:
    - name: https
      port: 8700
      nodePort: 30700
---
apiVersion: v1
kind: Service
metadata:
  name: xorcast-1
spec:
  type: NodePort
  selector:
    app.kubernetes.io/name: xorcast
    group: "1"
  ports:
    - name: https
      port: 8700
      nodePort: 30701
---
apiVersion: v1
kind: Service
metadata:
  name: xorcast-2
spec:
  type: NodePort
  selector:
    app.kubernetes.io/name: xorcast
    group: "2"
  ports:
    - name: https
      port: 8700
      nodePort: 30702

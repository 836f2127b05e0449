# Coding groups. Each is a server with its own state and multicast address, and a Service in services.yaml.
# Each is a Deployment, since Kubernetes does not replace a StatefulSet's pod on a node that has died.
# They need the two Secrets that docs/guides/deploying.md makes.
apiVersion: v1
kind: List
items:
  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata: {name: state-xorcast-0}
    spec: &claim
      accessModes: [ReadWriteOnce]
      resources:
        requests:
          storage: 32Gi # The library's hashes, and 8 GB of --origin-cache.
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: xorcast-0}
    spec:
      strategy: {type: Recreate} # Two servers cannot share one state.
      selector:
        matchLabels: &group0 {app.kubernetes.io/name: xorcast, group: "0"}
      template:
        metadata: {labels: *group0}
        spec:
          hostname: xorcast-0
          volumes:
            - {name: state, persistentVolumeClaim: {claimName: state-xorcast-0}}
            - &secret {name: secret, secret: {secretName: xorcast, defaultMode: 0440}}
            - &tmp {name: tmp, emptyDir: {}}
          <<: &server
            subdomain: xorcast
            # Pod networks seldom carry multicast, and none carries it out to the sites by itself.
            hostNetwork: true
            dnsPolicy: ClusterFirstWithHostNet
            tolerations: # Without these, a pod stays on a dead node for five minutes.
              - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
              - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
            automountServiceAccountToken: false
            enableServiceLinks: false # They would be XORCAST_* variables.
            securityContext:
              runAsNonRoot: true
              runAsUser: 10001
              runAsGroup: 10001
              fsGroup: 10001
              fsGroupChangePolicy: OnRootMismatch
              seccompProfile:
                type: RuntimeDefault
            containers:
              - name: server
                image: registry.example/xorcast:1 # Build the Dockerfile, and push it where the nodes can pull.
                command: [xorcast, server]
                envFrom:
                  - secretRef:
                      name: xorcast-library # XORCAST_LIBRARY, and the AWS variables
                env:
                  - name: GROUP
                    valueFrom:
                      fieldRef:
                        fieldPath: metadata.labels['group']
                  - name: XORCAST_LINK
                    value: udp://239.255.79.$(GROUP):8700
                  - name: XORCAST_LISTEN
                    value: 0.0.0.0:8700
                  - name: XORCAST_SLOTS
                    value: "32"
                  - name: XORCAST_LINK_RATE # For each group.
                    value: 50M
                  - name: XORCAST_STATE_DIR # A folder of its own, since the volume's root is root's.
                    value: /data/state/server
                  - name: XORCAST_TOKEN_FILE
                    value: /data/secret/token
                  - name: XORCAST_TLS_CERT
                    value: /data/secret/cert.pem
                  - name: XORCAST_TLS_KEY
                    value: /data/secret/key.pem
                ports:
                  - name: https
                    containerPort: 8700
                    hostPort: 8700 # So the scheduler gives each group a node of its own.
                startupProbe:
                  httpGet: &healthz
                    path: /healthz
                    port: https
                    scheme: HTTPS
                  periodSeconds: 2
                  timeoutSeconds: 2
                  failureThreshold: 150
                readinessProbe:
                  httpGet: {path: /readyz, port: https, scheme: HTTPS}
                  timeoutSeconds: 5
                livenessProbe:
                  httpGet: *healthz
                  timeoutSeconds: 5
                  failureThreshold: 6
                resources:
                  requests: # No limit on CPU: a throttled server sends late.
                    cpu: "1"
                    memory: 1Gi
                securityContext:
                  allowPrivilegeEscalation: false
                  readOnlyRootFilesystem: true
                  capabilities:
                    drop: [ALL]
                volumeMounts:
                  - name: state
                    mountPath: /data/state
                  - name: secret
                    mountPath: /data/secret
                    readOnly: true
                  - name: tmp
                    mountPath: /tmp

  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata: {name: state-xorcast-1}
    spec: *claim
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: xorcast-1}
    spec:
      strategy: {type: Recreate}
      selector:
        matchLabels: &group1 {app.kubernetes.io/name: xorcast, group: "1"}
      template:
        metadata: {labels: *group1}
        spec:
          hostname: xorcast-1
          volumes:
            - {name: state, persistentVolumeClaim: {claimName: state-xorcast-1}}
            - *secret
            - *tmp
          <<: *server

  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata: {name: state-xorcast-2}
    spec: *claim
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: xorcast-2}
    spec:
      strategy: {type: Recreate}
      selector:
        matchLabels: &group2 {app.kubernetes.io/name: xorcast, group: "2"}
      template:
        metadata: {labels: *group2}
        spec:
          hostname: xorcast-2
          volumes:
            - {name: state, persistentVolumeClaim: {claimName: state-xorcast-2}}
            - *secret
            - *tmp
          <<: *server

# Not run: this has not been applied to a cluster. docs/how-to/install.md makes the three secrets.
# Replace the image and behalf.example.com.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: behalf
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: behalf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: behalf}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than --drain and the 2 s that follow it.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: behalf}
      initContainers:
        # A node writes locks in its home, and a secret's volume is read-only.
        - name: home
          image: registry.example.com/behalf:VERSION
          command: [sh, -ec, 'umask 077; mkdir -p "$BEHALF_HOME"; tar -xzf /etc/behalf/home/home.tar.gz -C "$BEHALF_HOME"']
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/behalf}
            - {name: home, mountPath: /etc/behalf/home, readOnly: true}
      containers:
        - name: server
          image: registry.example.com/behalf:VERSION
          args:
            - serve
            - --http=:7470
            - --channel=:7471
            - --advertise=[$(POD_IP)]:7471
            - --tls-cert=/etc/behalf/tls/tls.crt
            - --tls-key=/etc/behalf/tls/tls.key
            - --console-url=https://behalf.example.com
            - --drain=10s
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: behalf-db, key: password}
          ports:
            - {name: https, containerPort: 7470}
            - {name: channel, containerPort: 7471}
          # A node applies the log before it listens.
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
          # Not /readyz: a restart does not bring the database back.
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext: *confined
          volumeMounts:
            - {name: state, mountPath: /var/lib/behalf}
            - {name: tls, mountPath: /etc/behalf/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        # In memory, so that the keys reach no node's disk.
        - name: state
          emptyDir: {medium: Memory}
        - name: tmp
          emptyDir: {}
        - name: home
          secret: {secretName: behalf-home, defaultMode: 0440}
        - name: tls
          secret: {secretName: behalf-tls, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: behalf
spec:
  selector: {app.kubernetes.io/name: behalf}
  ports:
    - {name: https, port: 443, targetPort: https}
    - {name: channel, port: 7471, targetPort: channel}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: behalf
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: behalf}

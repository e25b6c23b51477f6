# Not run: this has not been applied to a cluster. It needs Kubernetes 1.29, for sidecar containers.
# docs/how-to/install.md makes the ticket and the grant. Replace the images and /usr/local/bin/report.
#
# A confined container cannot make namespaces, so the pod keeps the agent apart instead:
# only the sidecar mounts the agent's key, and the network policy leaves only the server in reach.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nightly
spec:
  # A ticket enrols one identity.
  replicas: 1
  serviceName: nightly
  selector:
    matchLabels: {app.kubernetes.io/name: nightly}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nightly}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # One user for all, since the sidecar's CA file is in a private folder.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: join
          image: registry.example.com/behalf:VERSION
          command: [sh, -ec, 'test -f "$BEHALF_HOME/agents/nightly/joined.json" || behalf agent join /etc/behalf/ticket']
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: identity, mountPath: /var/lib/behalf}
            - {name: ticket, mountPath: /etc/behalf, readOnly: true}
        # Its command hands the agent what run has set: the proxy, its CA and the placeholders.
        - name: sidecar
          image: registry.example.com/behalf:VERSION
          restartPolicy: Always
          args:
            - run
            - --agent=nightly
            - --no-isolate
            - --
            - sh
            - -ec
            - |
              export -p | grep -Ev '^export (BEHALF_HOME|HOME|HOSTNAME|PATH|PWD|TMPDIR)=' > /run/behalf/env.new
              mv /run/behalf/env.new /run/behalf/env
              exec sleep infinity
          env:
            - {name: TMPDIR, value: /run/behalf}
          startupProbe:
            exec:
              command: [test, -f, /run/behalf/env]
            periodSeconds: 1
            failureThreshold: 300
          resources:
            requests: {cpu: 50m, memory: 128Mi}
          securityContext: *confined
          volumeMounts:
            - {name: identity, mountPath: /var/lib/behalf}
            - {name: run, mountPath: /run/behalf}
      containers:
        - name: agent
          image: registry.example.com/nightly:VERSION
          command: [sh, -ec, 'cat /run/behalf/env > /tmp/behalf.env; . /tmp/behalf.env; exec /usr/local/bin/report']
          # A sidecar that has restarted has another port and CA, so the agent must restart too.
          livenessProbe:
            exec:
              command: [cmp, -s, /run/behalf/env, /tmp/behalf.env]
            periodSeconds: 5
          securityContext: *confined
          volumeMounts:
            - {name: run, mountPath: /run/behalf, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: run
          emptyDir: {medium: Memory}
        - name: tmp
          emptyDir: {}
        - name: ticket
          secret: {secretName: nightly-ticket, optional: true, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: identity
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nightly
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nightly}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: behalf}
      ports:
        - {port: 7471}
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
          podSelector:
            matchLabels: {k8s-app: kube-dns}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}

# The container `app` runs commands in the container `tools`. Build your own image for `tools` from
# deploy/Dockerfile, with the programs that the policy names. Needs Kubernetes 1.29.
apiVersion: v1
kind: ConfigMap
metadata:
  name: peerexec-policy
data:
  policy.yaml: |
    version: 1
    rules:
      - name: app
        callers: { users: [2000] }
        command: /bin/uname
        args: [{ oneOf: [-s, -r] }]
        limits: { timeout: 30s }
---
apiVersion: v1
kind: Pod
metadata:
  name: peerexec-example
spec:
  restartPolicy: Never
  # Lets the daemon see its callers. Without it the node needs Linux 6.9, or the rules callers.hiddenPid.
  shareProcessNamespace: true
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    seccompProfile: { type: RuntimeDefault }
  volumes:
    - { name: socket, emptyDir: {} }
    - { name: policy, configMap: { name: peerexec-policy } }
  initContainers:
    # With this restartPolicy it is a sidecar: it starts before `app` and stops after it.
    - name: tools
      restartPolicy: Always
      image: peerexec
      imagePullPolicy: IfNotPresent
      command: [peerexec, serve, --policy, /etc/peerexec/policy.yaml, --socket, /run/peerexec/peerexec.sock]
      # The kubelet's own gRPC probe speaks only TCP. `whoami` needs no rule and leaves no record.
      startupProbe:
        exec:
          command: [peerexec, whoami, --socket, /run/peerexec/peerexec.sock]
        periodSeconds: 1
        timeoutSeconds: 5
        failureThreshold: 30
      readinessProbe:
        exec:
          command: [peerexec, whoami, --socket, /run/peerexec/peerexec.sock]
        periodSeconds: 15
        timeoutSeconds: 5
      resources:
        requests: { cpu: 50m, memory: 192Mi }
      securityContext:
        runAsUser: 1000
        runAsGroup: 1000
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: socket, mountPath: /run/peerexec }
        - { name: policy, mountPath: /etc/peerexec, readOnly: true }
  containers:
    - name: app
      image: peerexec
      imagePullPolicy: IfNotPresent
      command: [peerexec, run, --socket, /run/peerexec/peerexec.sock, --server-uid, "1000", uname, -s]
      securityContext:
        # Not the UID of `tools`, or `app` could reach into it with no policy in the way.
        runAsUser: 2000
        runAsGroup: 2000
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts:
        # Connecting needs no write access to the mount, and without it `app` cannot replace the socket.
        - { name: socket, mountPath: /run/peerexec, readOnly: true }

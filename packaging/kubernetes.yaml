# Mosquitto with meterd as its sidecar. See docs/containers.md.
#
#     kubectl create configmap mosquitto --from-file=packaging/mosquitto
#     kubectl create secret generic meterd --from-file=invitation
#     kubectl apply -f packaging/kubernetes.yaml
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mosquitto
spec:
  serviceName: mosquitto
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: mosquitto}
  template:
    metadata:
      labels: {app: mosquitto}
    spec:
      automountServiceAccountToken: false
      # Both containers run as one user, because the broker lets nobody else read its log.
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        fsGroup: 1883
        # Otherwise each start would open the keys to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # Not an init container, because the broker would have to wait for that.
      containers:
        - name: meterd
          image: meterd # Name the registry to which you pushed it.
          imagePullPolicy: IfNotPresent
          # METERD_SITE is not the pod's name. Another cluster may have a pod of that name, and two
          # sites with one name are taken for one machine.
          env:
            - {name: METERD_INVITE_FILE, value: /run/secrets/meterd/invitation}
            - {name: METERD_MOSQUITTO_LOG, value: /mosquitto/log/mosquitto.log}
            - {name: METERD_PROBE, value: "127.0.0.1:1883"}
          livenessProbe:
            exec: {command: [meterd, status, --alive]}
            initialDelaySeconds: 120
            periodSeconds: 60
            timeoutSeconds: 20
          resources:
            requests: {cpu: 10m, memory: 96Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: site, mountPath: /var/lib/meterd}
            - {name: broker-log, mountPath: /mosquitto/log, readOnly: true}
            - {name: invitation, mountPath: /run/secrets/meterd, readOnly: true}
        - name: mosquitto
          image: eclipse-mosquitto:2
          command: [sh, /mosquitto/config/start.sh]
          ports:
            - {name: mqtt, containerPort: 1883}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: broker-conf, mountPath: /mosquitto/config, readOnly: true}
            - {name: broker-log, mountPath: /mosquitto/log}
      volumes:
        - name: broker-conf
          configMap: {name: mosquitto}
        - name: invitation
          secret: {secretName: meterd, optional: true}
  volumeClaimTemplates:
    # The site's key, and the lines that are not yet uploaded.
    - metadata: {name: site}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
    - metadata: {name: broker-log}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 2Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: mosquitto
spec:
  # A pod is not ready while meterd restarts, and that must not cut the broker off.
  publishNotReadyAddresses: true
  selector: {app: mosquitto}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}

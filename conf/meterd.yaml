# meterd's settings, apart from contract, audit folder and proxy, which are in edition.xml.
# Every key but `source` has a default. Paths start at this folder.
# Times are written 30s, 10m, 12h or 7d. After an edit: meterd check, then systemctl reload meterd.
# In place of a password, write {env: NAME}, {file: PATH} or {credential: NAME}.

# Where sessions are seen. A change here needs a restart.
#
#   type: mosquitto-log           Follows Mosquitto's log file. Needs, in mosquitto.conf,
#   path: FILE                    `log_type all`, or meterd's plugin on a busy broker.
#
#   type: mqtt                    Reads JSON events that a broker's hooks publish.
#   url: mqtt://127.0.0.1:1883    mqtts:// for TLS, with ca_file if need be.
#   topic: meterd/events
#   user: meterd
#   password: {env: BROKER_PASSWORD}
#
# The types nats, emqx and http are described in docs/brokers.md.
source:
  type: mosquitto-log
  path: /var/log/mosquitto/mosquitto.log

# The time that each line averages. It must divide an hour. A change needs a restart.
slot: 10m

# classic: SHA-1 with RSA-1024, and Triple DES. modern: SHA-256 with RSA-3072, and AES-256-GCM.
# After a change, make a key to match with: meterd rotate-key
crypto: classic

upload:
  # The vendor's receiver, and the public key file that the vendor gave you.
  url:
  receiver_key: receiver_public_key.txt
  every: 7d
  # How long one attempt over one route may take.
  timeout: 60s
  # Your company's certificate authority, for an https receiver or proxy.
  ca_file:

# Delete lines older than this from the history file, once the receiver has confirmed them.
# Unset, they are kept for ever.
retention:

monitoring:
  # Serves /metrics and /healthz, for example on 127.0.0.1:9464. Unset, nothing listens.
  listen:

logging:
  file: ../logs/meterd.log    # or none; the log also goes to stderr
  max_size: 10MB
  keep: 5
  levels:
    meterd: INFO
    # DEBUG shows every line that leaves, and the key that it was encrypted with.
    meterd.external: INFO

# The audit trail: who did what, in RFC 5424. See docs/trail.md. A change needs a restart.
trail:
  file: ../logs/trail.log     # or none; only this output is sealed
  # The file rotates at this size or age, and this many older ones are kept.
  max_size: 10MB
  every: 30d
  keep: 36
  console: false
  syslog:
    # udp://, tcp:// or tls://syslog.example.com:6514, with ca_file if need be.
    url:

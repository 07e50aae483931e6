# meterd's settings. The contract, the audit folder and the proxies are set in edition.xml.
# Only `source` is required. A relative path starts at this file's folder.
# Write a length of time as 30s, 10m, 12h or 7d. "m" means minutes: give months in days.
# To keep a password out of this file, write {file: PATH}, {env: NAME} or {credential: NAME}.
# After an edit, run "meterd check" and then "systemctl reload meterd".

# How meterd sees the broker's sessions. A change here needs a restart. Two examples:
#
#   type: mosquitto-log           Follows Mosquitto's log file. mosquitto.conf needs
#   path: FILE                    `log_type all`, or meterd's plugin on a busy broker.
#   probe: 127.0.0.1:1883         Only if either is in a container: where meterd can reach it.
#
#   type: mqtt                    Reads JSON events that a broker's hooks publish.
#   url: mqtt://127.0.0.1:1883    For TLS, use mqtts://. For a private authority, add ca_file.
#   topic: meterd/events
#   user: meterd
#   password: {file: broker-password.txt}
#
# The types nats, emqx, rabbitmq and http are described in docs/brokers.md.
source:
  type: mosquitto-log
  path: /var/log/mosquitto/mosquitto.log

# The length of time that each audit line averages. It must divide an hour.
# A change needs a restart.
slot: 10m

# The name under which the vendor sees this server. Give each server its own.
# If this is blank, meterd makes up a name and keeps it in the audit folder.
# A change needs a restart.
site:

# "classic" signs with SHA-1 and RSA-1024, and encrypts with Triple DES.
# "modern" signs with SHA-256 and RSA-3072, and encrypts with AES-256-GCM.
# After a change, run "meterd rotate-key" to make a signing key of the new kind.
crypto: classic

upload:
  # The URL of the vendor's receiver. Without it, nothing is uploaded.
  url:
  # The public key file that the vendor gave you.
  receiver_key: receiver_public_key.txt
  # The time between uploads, counted from the last successful one.
  every: 7d
  # How long one request may take, through one proxy or directly.
  timeout: 60s
  # Your company's certificate authority, if an https receiver or proxy uses it.
  ca_file:
  # At its start and once a day, meterd sends the receiver a request that holds no usage, so that
  # "meterd status" can warn you before an upload fails. With false, only uploads leave.
  daily_check: true

# meterd deletes lines older than this from the history file, if the receiver holds them.
# If this is blank, they are kept for ever.
retention:

monitoring:
  # The address on which to serve /metrics and /healthz, such as 127.0.0.1:9464.
  # If this is blank, they are not served. A change needs a restart.
  listen:

logging:
  # The application log, or "none" for no file. The log also goes to stderr.
  # If this is blank, it is meterd.log in the audit folder.
  file:
  # The file is rotated at this size, and this many older files are kept.
  max_size: 10MB
  keep: 5
  levels:
    meterd: INFO
    # DEBUG shows every line that meterd sends, and the key with which it was encrypted.
    meterd.external: INFO

# The audit trail records who did what, in syslog format (RFC 5424). See docs/trail.md.
# A change needs a restart.
trail:
  # The trail's file, or "none". Only the file is sealed, so that changes to it can be detected.
  # If this is blank, it is trail.log in the audit folder.
  file:
  # The file is rotated at this size or age, and this many older files are kept.
  max_size: 10MB
  every: 30d
  keep: 36
  # Whether the trail also goes to stderr.
  console: false
  syslog:
    # A syslog server that also gets the trail, such as tls://syslog.example.com:6514.
    # udp:// and tcp:// work too. For a private authority, add ca_file.
    url:

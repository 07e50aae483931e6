# The receiver's settings. See docs/receiver.md. Restart the receiver after a change.
# The values that are set here are the defaults. Those that are commented out are examples.
# Relative paths start at this folder.

# The address to listen on. Use 0.0.0.0:8470 to let other machines connect.
listen: 127.0.0.1:8470

# A SQLite file, or postgresql://USER:PASSWORD@HOST/NAME. See docs/postgresql.md.
# To keep the password out of this file, write {env: NAME}, {file: PATH} or {credential: NAME}.
database: receiver.db

# The URL at which sites and people reach the receiver. Invitations and loader URLs hold it.
# By default it is derived from `listen`.
#public_url: https://usage.example.com

# Serves HTTPS instead of HTTP. Send SIGHUP to reload these files.
#tls:
#  cert_file: fullchain.pem
#  key_file: privkey.pem

# The reverse proxies whose X-Forwarded-For and X-Forwarded-Proto headers are trusted.
# By default, none is trusted.
#trusted_proxies: [127.0.0.1]

# The addresses that may read /metrics.
metrics_from: [127.0.0.0/8, "::1"]

# Moves /metrics to a port of its own. Set it if a reverse proxy runs on this machine.
#metrics_listen: 127.0.0.1:8471

pages:
  name: meterd          # Shown at the top of every page, and as the sender's name in mail.
  login_lasts: 12h      # After this time, a user must log in again.
  overdue_after: 14d    # A contract with no line for this long is marked as overdue.

# The page at which licensees deliver their audit logs by hand.
loader:
  max_size: 512MB       # The largest size of one load, as it is sent.
  loads_per_hour: 60    # The most loads that one contract may make in an hour.

# Lets the loader mail its result. Only `host` and `from` are required.
#mail:
#  host: smtp.example.com
#  from: usage@example.com
#  security: starttls   # starttls (the default), tls or none.
#  port: 587            # The default is 587 for starttls, 465 for tls, and 25 for none.
#  user: usage
#  password: {env: MAIL_PASSWORD}
#  ca_file: company-ca.pem
#  per_day: 500         # The most mails in a day, for all contracts together. The default is 500.

# Makes this receiver a relay. It takes the lines of sites that cannot reach the vendor, and passes
# them on. `url` is required. The values of `receiver_key`, `every` and `receipts` are the defaults.
#upstream:
#  url: http://receiver.example.com/
#  receiver_key: upstream_public_key.txt   # A copy of the vendor's receiver_public_key.txt.
#  every: 1h
#  receipts: upstream_receipts.txt
#  proxy: http://proxy.example.com:3128    # The scheme can also be https, socks4, socks4a or socks5.
#  proxy_user: relay
#  proxy_password: {env: PROXY_PASSWORD}
#  ca_file: company-ca.pem

# The searchable, tamper-evident history of uploads, logins and changes. See docs/ledger.md.
ledger:
  verify_every: 1h
  # Records how far each chain has reached. The database's administrator must not be able to change it.
  witness: ledger_witness.json

# The application log. It is also written to stderr.
logging:
  file: receiver.log    # Write none for no file.
  max_size: 10MB
  keep: 5
  levels:
    meterd: INFO

# The audit trail, which records who did what in the format of RFC 5424. See docs/trail.md.
trail:
  file: trail.log       # Write none for no file. Only this output is sealed.
  max_size: 10MB        # The file is rotated at this size.
  every: 30d            # It is also rotated at this age.
  keep: 36              # The number of older files that are kept.
  console: false        # Whether records are also written to stderr.
  flood_limit: 200      # Refusals of each kind that are recorded in a day. The rest are summarised.
  #app_name: meterd-receiver
  #process_id: receiver-1               # The default is the real process id.
  #facility: local0
  #severity: info
  #sd_id: meterd@32473
  #syslog:
  #  url: tls://syslog.example.com:6514 # The scheme can also be udp or tcp.
  #  framing: octet-count               # With tcp, it can also be line-feed.
  #  queue: 10000
  #  ca_file: company-ca.pem
  #  cert_file: client.pem
  #  key_file: client.key

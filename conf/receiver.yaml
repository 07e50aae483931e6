# The receiver's settings. Every key has a default, shown here. Paths start at this folder.

# Where to listen. Use 0.0.0.0:8470 to be reached from other machines.
listen: 127.0.0.1:8470

# A SQLite file, or postgresql://USER:PASSWORD@HOST/NAME.
# To keep a password out of this file: {env: NAME}, {file: PATH} or {credential: NAME}.
database: receiver.db

# Where people reach the pages, for the loader URLs that commands print. Default: from `listen`.
#public_url: https://usage.example.com

# Serve HTTPS instead of HTTP. SIGHUP reads the files again.
#tls:
#  cert_file: fullchain.pem
#  key_file: privkey.pem

# Reverse proxies whose X-Forwarded-For and X-Forwarded-Proto are believed. Default: none.
#trusted_proxies: [127.0.0.1]

# Who may read /metrics.
metrics_from: [127.0.0.0/8, "::1"]

pages:
  name: meterd          # at the top of every page, and the sender's name in mail
  login_lasts: 12h
  overdue_after: 14d    # a contract with no line for this long is marked

# The page at which licensees load files by hand.
loader:
  max_size: 512MB       # of one load, as sent
  loads_per_hour: 60    # for each contract

# Lets the loader mail its result.
#mail:
#  host: smtp.example.com
#  from: usage@example.com
#  security: starttls   # or tls, none
#  port: 587            # 465 for tls, 25 for none
#  user: usage
#  password: {env: MAIL_PASSWORD}
#  ca_file: company-ca.pem
#  per_day: 500         # for all contracts together

# Makes this receiver a relay, for sites that have no route out: it passes their lines on.
#upstream:
#  url: http://receiver.example.com/
#  receiver_key: upstream_public_key.txt   # the vendor's receiver_public_key.txt
#  every: 1h
#  receipts: upstream_receipts.txt
#  proxy: http://proxy.example.com:3128    # or https, socks4, socks4a, socks5
#  proxy_user: relay
#  proxy_password: {env: PROXY_PASSWORD}
#  ca_file: company-ca.pem

# The searchable, hash-chained history of uploads, logins and changes.
ledger:
  verify_every: 1h
  witness: ledger_witness.json  # how far each chain was seen; keep it from the database's administrator

logging:
  file: receiver.log    # or none
  max_size: 10MB
  keep: 5
  levels:
    meterd: INFO

# The sealed record of who did what, in RFC 5424.
trail:
  file: trail.log       # or none
  max_size: 10MB        # it rotates at this size,
  every: 30d            # or at this age
  keep: 36
  console: false
  flood_limit: 200      # refusals of each kind in a day; further ones are summed up
  #app_name: meterd-receiver
  #process_id: receiver-1               # default: the real one
  #facility: local0
  #severity: info
  #sd_id: meterd@32473
  #syslog:
  #  url: tls://syslog.example.com:6514 # or udp://, tcp://
  #  framing: octet-count               # or line-feed, with tcp://
  #  queue: 10000
  #  ca_file: company-ca.pem
  #  cert_file: client.pem
  #  key_file: client.key

# The receiver's settings. Every key has a default, shown here. Paths start at this folder.

# Where to listen. Use 0.0.0.0:8470 to be reached from other machines.
listen: 127.0.0.1:8470

# A SQLite file, or postgresql://USER:PASSWORD@HOST/NAME.
# To keep a password out of this file: {env: NAME}, {file: PATH} or {credential: NAME}.
database: receiver.db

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

logging:
  file: receiver.log    # or none
  max_size: 10MB
  keep: 5
  levels:
    meterd: INFO

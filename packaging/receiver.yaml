# The receiver's settings in compose.yaml. conf/receiver.yaml shows all the others.
listen: 0.0.0.0:8470
public_url: http://receiver:8470
# The password comes from PGPASSWORD.
database: postgresql://meterd@postgres/usage

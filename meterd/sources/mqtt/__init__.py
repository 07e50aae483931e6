"""The source `mqtt`, which subscribes to what a broker publishes about its clients.

`source` keeps the subscription, and passes each message to one of the `dialects`, which knows that
broker's topics. The dialects for `$SYS` topics share their way of counting, in `sys_tracker`.
"""

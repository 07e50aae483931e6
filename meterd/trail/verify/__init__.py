"""Verifies a sealed trail, or one of Acra's logs. It needs only the files and the auditor's keys.

    run          the entry points
    walk         reads the files and checks each record's tag
    rules        which key begins a chain, and which chain may follow which
    acra         the same for Acra's logs, and their formats
    crosschecks  compares the records with the receiver's anchors and with the audit log
    findings     the result, to which all of these add

Verification goes on after a fault, so that one run names every damaged chain.
"""

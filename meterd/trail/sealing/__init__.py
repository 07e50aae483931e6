"""The sealed file, in which no record can be changed, removed or moved without it showing.

Each record gets a tag from a key that is then replaced by its own hash. The host keeps only the
next key, so even an intruder cannot seal earlier records again. The auditor has the first key, and
derives all the others from it.

    chain    the keys, tags, links and anchors, with no I/O
    state    the file that holds the next key, and the locks
    files    appending to the trail's files, and rotating them
    sink     writes events, together with any other meterd process
    keys     makes and reads the auditor's key
"""

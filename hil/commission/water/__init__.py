"""`hil water-test`: an owner tries a pump with water, and keeps the proof.

`trials` are the steps and their judgement, `hands` do the manual part, and `session` joins both to the bench
service and writes the file. Only `hil.cli` imports this folder.
"""

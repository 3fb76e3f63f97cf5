"""The promises of commit 0263595, the second release. `record.py` writes its files."""

"""The promises of each release, held against files that it wrote.

This folder has those of commit 52e1389, and `second/` those of commit 0263595.
"""

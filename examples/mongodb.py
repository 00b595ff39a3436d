"""The client of mongodb.yaml. It makes one write that a majority must have, and with `initiate` first forms the set."""

import sys

from pymongo import MongoClient

SERVERS = ["db-1", "db-2", "db-3"]

if sys.argv[1] == "initiate":
    members = [{"_id": number, "host": name} for number, name in enumerate(SERVERS)]
    MongoClient("db-1", directConnection=True).admin.command("replSetInitiate", {"_id": "set", "members": members})
MongoClient(SERVERS, replicaSet="set", w="majority").test.steps.insert_one({"_id": sys.argv[1]})

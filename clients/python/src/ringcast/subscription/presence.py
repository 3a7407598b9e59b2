from ..protocol import Message, Presence

_TYPES = {"presence.join", "presence.update", "presence.leave", "presence.count"}


def is_presence(message: Message) -> bool:
    return message.epoch is None and message.type in _TYPES


def reduce_presence(presence: Presence, message: Message) -> Presence:
    if message.type == "presence.count":
        return {"members": [], "count": message.data["count"]}
    members = {member["client_id"]: member for member in presence["members"]}
    members[message.data["client_id"]] = message.data
    if message.type == "presence.leave":
        del members[message.data["client_id"]]
    return {"members": list(members.values()), "count": len(members)}

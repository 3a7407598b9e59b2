from ..protocol import Frame, Message, Presence, present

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


def is_own_update(frame: Frame) -> bool:
    return frame.get("message_type") == "presence.update" and isinstance(frame.get("data"), dict)


def merge_update(before: Frame, update: Frame) -> Frame:
    """The one update that does what these two do in turn."""
    fields = {name: value for name, value in update.items() if name not in ("status", "metadata")}
    metadata = {**before.get("metadata", {}), **(update.get("metadata") or {}), **fields}
    return present(status=update.get("status", before.get("status")), metadata=metadata)

"""Ringcast client for asyncio and for synchronous code."""

from .batch import Batch, BatchError
from .client import PubSubClient
from .connection import ConnectionState
from .credentials import TokenRequest
from .errors import AuthError, ForbiddenError, LimitError, RingcastError, UnavailableError
from .pipe.relay import PipeResult
from .protocol import Checkpoint, Filter, Marker, Member, Message, OutgoingMessage, Receipt, StreamOutcome
from .run import Run
from .signing import session_ids, sign_token
from .spaces import SpaceEntry, SpaceTimeline
from .subscription.parts import Part
from .subscription.stream import Stream, ToolCall
from .subscription.subscription import Subscription
from .sync.client import SyncBatch, SyncPubSubClient, SyncRun
from .sync.subscription import SyncSubscription
from .topic import topic_segment

__all__ = [
    "AuthError",
    "Batch",
    "BatchError",
    "Checkpoint",
    "ConnectionState",
    "Filter",
    "ForbiddenError",
    "LimitError",
    "Marker",
    "Member",
    "Message",
    "OutgoingMessage",
    "Part",
    "PipeResult",
    "PubSubClient",
    "Receipt",
    "RingcastError",
    "Run",
    "SpaceEntry",
    "SpaceTimeline",
    "Stream",
    "StreamOutcome",
    "Subscription",
    "SyncBatch",
    "SyncPubSubClient",
    "SyncRun",
    "SyncSubscription",
    "TokenRequest",
    "ToolCall",
    "UnavailableError",
    "session_ids",
    "sign_token",
    "topic_segment",
]

"""The backend's side of the AI SDK's `useChat`, for pages that use `RingcastChatTransport`."""

from .route import stream_chat

__all__ = ["stream_chat"]

"""What is carried: file trees, pipes and messages.

Each has a class for either end, whose contract is in `protocol/payload.py`. A tree goes from
`source.tree.TreeSource` to `sink.tree.TreeSink`, a stream from `pipe.PipeSource` to
`pipe.PipeSink`, and messages from `messages.feed.MessageFeed` to `messages.tap.MessageTap`.
"""

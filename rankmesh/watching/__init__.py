"""A watch, as its user sees it: `runner` feeds the agents, keeps a `book` of what they report in a `folder`, and tells
`alerting` and `publishing`.
"""

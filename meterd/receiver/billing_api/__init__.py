"""The routes by which a billing system reads month-ends and statements. They change nothing.

`openapi.yaml` describes them. A caller shows a token, which may be limited to one contract.
"""

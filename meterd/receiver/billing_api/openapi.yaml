openapi: 3.1.0
info:
  title: The month-end of a meterd receiver
  version: "1"
  description: >
    Each contract's monthly figures and signed statements, for a billing system. No route changes
    anything. A later version may add fields.
security:
  - token: []

paths:
  /api/billing/months/{month}:
    get:
      operationId: listMonthEnd
      summary: One month of every contract that is not archived, in the order of their ids
      parameters:
        - {name: month, in: path, required: true, schema: {$ref: "#/components/schemas/Month"}}
        - $ref: "#/components/parameters/contract"
        - $ref: "#/components/parameters/limit"
        - name: after
          in: query
          description: Begin after the contract with this id.
          schema: {type: string}
      responses:
        "200":
          description: A page of rows, which include every line that is stored.
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items: {type: array, items: {$ref: "#/components/schemas/Row"}}
                  next: {$ref: "#/components/schemas/Next"}
        4XX: {$ref: "#/components/responses/refused"}
        "503": {$ref: "#/components/responses/unavailable"}
  /api/billing/statements:
    get:
      operationId: listStatements
      summary: The statements in the order of their issue, with those that were replaced
      parameters:
        - $ref: "#/components/parameters/contract"
        - name: month
          in: query
          description: Only the statements of this month.
          schema: {$ref: "#/components/schemas/Month"}
        - $ref: "#/components/parameters/limit"
        - name: after
          in: query
          description: Begin after this `position`. Keep the last one seen to fetch only what is new.
          schema: {type: integer, format: int64, minimum: 0}
      responses:
        "200":
          description: A page of statements.
          content:
            application/json:
              schema:
                type: object
                required: [items, next]
                properties:
                  items: {type: array, items: {$ref: "#/components/schemas/Statement"}}
                  next: {$ref: "#/components/schemas/Next"}
        4XX: {$ref: "#/components/responses/refused"}
        "503": {$ref: "#/components/responses/unavailable"}
  /api/billing/openapi.yaml:
    get:
      operationId: describe
      summary: This description
      security: []
      responses:
        "200":
          description: OpenAPI 3.1.
          content:
            application/yaml: {}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: Made with `meterd receiver add-token`.

  parameters:
    contract:
      name: contract
      in: query
      description: Only this contract. A token that is limited to one contract needs no such filter.
      schema: {type: string}
    limit:
      name: limit
      in: query
      description: The most items on a page.
      schema: {type: integer, minimum: 1, maximum: 1000, default: 100}

  responses:
    refused:
      description: >
        400: a parameter is unknown or malformed. 401: the token is missing, wrong or revoked.
        403: the token is for another contract. 404: there is no such contract. 429: the token has
        made more than 600 requests in a minute, and `Retry-After` says how long to wait.
      content: &plain
        text/plain: {schema: {type: string}}
    unavailable:
      description: The receiver's database failed. Try again later.
      content: *plain

  schemas:
    Month: {type: string, pattern: "^[0-9]{4}-[0-9]{2}$", examples: ["2026-03"]}
    Time: {type: string, format: date-time}
    Next:
      type: [string, "null"]
      description: The path and query of the next page, or null on the last.
    Figures:
      type: object
      description: A month's figures for concurrent sessions.
      required: [peak, peak_slot, mean, p95, slots, missing, slot_seconds, limit, seconds_over_limit,
                 conflicts, timezone, from, until, shares, warnings, incomplete]
      properties:
        peak: {type: [number, "null"], description: The highest total of a slot. Null if no line counts.}
        peak_slot: {type: [string, "null"], format: date-time, description: The start of that slot.}
        mean: {type: [number, "null"], description: Over the slots reported.}
        p95: {type: [number, "null"], description: The 95th percentile of the slots reported.}
        slots: {type: integer, description: How many slots were reported.}
        missing: {type: integer, description: Lines that are missing after a line of this month.}
        slot_seconds: {type: [integer, "null"], description: The length of the slots reported.}
        limit: {type: [integer, "null"], description: The limit on the month's last day.}
        seconds_over_limit: {type: integer, description: Each slot is held to the limit of its day.}
        conflicts: {type: integer, description: Counters that were signed with different contents.}
        timezone: {type: string, examples: [Asia/Tokyo]}
        from: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        shares:
          type: [object, "null"]
          description: How well the sites saw their brokers, in percent of the time that they account for.
          required: [exact, approximate, blind, unknown]
          additionalProperties: {type: number}
        warnings: {type: array, items: {$ref: "#/components/schemas/Warning"}}
        incomplete:
          type: array
          description: What is missing, or was when the month was closed by force, in sentences.
          items: {type: string}
    Row:
      description: One contract's month. If it is closed, the figures are those of its latest statement.
      allOf:
        - $ref: "#/components/schemas/Figures"
        - type: object
          required: [contract, type, month, state, needs_attention, late_lines, statement, if_amended]
          properties:
            contract: {type: string}
            type: {const: S}
            month: {$ref: "#/components/schemas/Month"}
            state:
              enum: [open, incomplete, ready, closed]
              description: Only the figures of a closed month are final.
            needs_attention: {type: boolean}
            late_lines: {type: integer, description: Lines of the month that came after its statement.}
            statement: {type: [integer, "null"], description: The `number` of the latest statement.}
            if_amended:
              description: What an amendment would say, if there are late lines or it would differ.
              oneOf:
                - $ref: "#/components/schemas/Figures"
                - type: "null"
    Warning:
      type: object
      required: [kind, message]
      properties:
        kind: {enum: [blind, approximate, overlap, possible_overlap, clock, slot_length, unreported, expired]}
        message: {type: string, description: For people. Its wording may change.}
        site: {type: string}
        from: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        seconds: {type: integer, description: "The time affected, which need not fill the period."}
        reason: {type: string}
    Statement:
      type: object
      required: [position, id, contract, month, number, issued, replaces, figures, incomplete, signed]
      properties:
        position: {type: integer, format: int64, description: It rises with each statement issued.}
        id: {type: string, description: The first 16 hexadecimal digits of the SHA-256 of `signed`.}
        contract: {type: string}
        month: {$ref: "#/components/schemas/Month"}
        number: {type: integer, minimum: 1, description: 1 for a month's first statement.}
        issued: {$ref: "#/components/schemas/Time"}
        replaces: {type: [string, "null"], description: The `id` of the statement that it amends.}
        figures:
          type: array
          description: As they were signed, for each type that has lines. S is sessions, and M push devices.
          items:
            type: object
            required: [type, peak, peak_slot, mean, p95, slots, missing, slot_seconds, seconds_over_limit]
            properties:
              type: {enum: [S, M]}
              peak: &amount {type: string, pattern: "^[0-9]+\\.[0-9]{2}$"}
              peak_slot: {$ref: "#/components/schemas/Time"}
              mean: *amount
              p95: *amount
              slots: {type: integer}
              missing: {type: integer}
              slot_seconds: {type: integer}
              seconds_over_limit: {type: integer}
        incomplete: {type: array, items: {type: string}}
        signed:
          type: string
          description: >
            The statement as the licensee gets it: JSON with the terms, warnings and voids too, a
            pipe, and a signature.

openapi: 3.1.0
info:
  title: The ledger of a meterd receiver
  version: "1"
  description: >
    Hash-chained, searchable business events, by LogSentinel's routes. An application reads and
    writes only its own chain. Every answer that is JSON here is XML when `Accept` prefers that.
security:
  - credentials: []

paths:
  /api/log/simple:
    post:
      summary: Log details alone
      parameters: &logging
        - $ref: "#/components/parameters/application"
        - $ref: "#/components/parameters/signature"
        - $ref: "#/components/parameters/entryType"
        - $ref: "#/components/parameters/labels"
      requestBody: &details {$ref: "#/components/requestBodies/details"}
      responses: &logged
        "200": {$ref: "#/components/responses/logged"}
        4XX: &refused {$ref: "#/components/responses/refused"}
        "503": &unavailable {$ref: "#/components/responses/unavailable"}
  /api/log/{actorId}/{action}:
    parameters: &action
      - &actorId {name: actorId, in: path, required: true, schema: &key {type: string, maxLength: 500}}
      - &anyAction {name: action, in: path, required: true, schema: *key}
    post:
      summary: Log an actor's action
      parameters: *logging
      requestBody: *details
      responses: *logged
  /api/log/{actorId}/{action}/{entityType}/{entityId}:
    parameters: &entity
      - *actorId
      - *anyAction
      - {name: entityType, in: path, required: true, schema: *key}
      - {name: entityId, in: path, required: true, schema: *key}
    post:
      summary: Log an actor's action on an entity
      parameters: *logging
      requestBody: *details
      responses: *logged
  /api/log/{actorId}/auth/{action}:
    parameters: &authentication
      - *actorId
      - name: action
        in: path
        required: true
        schema: {enum: [LOGIN, LOGOUT, SIGNUP, AUTO_LOGIN, LOGIN_AS, LOGIN_FAILED]}
      - name: Signed-Login-Challenge
        in: header
        description: The user's SHA256withRSA signature of `loginChallenge`, or else of the body, in Base64.
        schema: &text {type: string}
      - name: User-Public-Key
        in: header
        description: X.509 SubjectPublicKeyInfo, in Base64.
        schema: *text
      - {name: loginChallenge, in: query, schema: *text}
    post:
      summary: Log an authentication
      parameters: *logging
      requestBody: *details
      responses: *logged
  /api/log/batch:
    post:
      summary: Log several entries, or none if any is refused
      parameters: *logging
      requestBody: &batch {$ref: "#/components/requestBodies/batch"}
      responses: *logged

  /api/getHashableContent/simple:
    post: &hashable
      summary: The text that the same request to /api/log would have hashed
      parameters: &hashing
        - $ref: "#/components/parameters/application"
        - $ref: "#/components/parameters/entryType"
        - $ref: "#/components/parameters/labels"
        - name: Entry-Timestamp
          in: header
          description: The `timestamp` of the entry to recompute. Without it, now.
          schema: &milliseconds {type: integer, format: int64, minimum: 0}
      requestBody: *details
      responses:
        "200":
          description: The bare text.
          content: &plain {text/plain: {schema: *text}}
        4XX: *refused
        "503": *unavailable
  /api/getHashableContent: {post: *hashable}
  /api/getHashableContent/{actorId}/{action}: {parameters: *action, post: *hashable}
  /api/getHashableContent/{actorId}/{action}/{entityType}/{entityId}: {parameters: *entity, post: *hashable}
  /api/getHashableContent/{actorId}/auth/{action}: {parameters: *authentication, post: *hashable}
  /api/getHashableContent/batch:
    post:
      summary: The same for each entry of a batch
      parameters: *hashing
      requestBody: *batch
      responses:
        "200":
          description: One text for each entry.
          content: {application/json: {schema: &texts {type: array, items: *text}}}
        4XX: *refused
        "503": *unavailable

  /api/search:
    get:
      summary: Find entries, the newest first
      parameters:
        - $ref: "#/components/parameters/application"
        - {name: query, in: query, description: Lucene syntax., schema: {type: string, maxLength: 2000}}
        - {name: startTime, in: query, description: Inclusive., schema: *milliseconds}
        - {name: endTime, in: query, description: Inclusive., schema: *milliseconds}
        - {name: page, in: query, schema: {type: integer, minimum: 0, default: 0}}
        - {name: pageSize, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 20}}
      responses:
        "200":
          description: One page.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/AuditLogEntry"}}
        4XX: *refused
        "503": *unavailable
  /api/verify:
    get: &verify
      summary: Whether a hash is still in the application's chain
      parameters:
        - $ref: "#/components/parameters/application"
        - &hash {name: hash, in: query, required: true, schema: *text}
      responses: &verified
        "200":
          description: The answer, which is yes if `failure` is null.
          content: {application/json: {schema: {$ref: "#/components/schemas/Verification"}}}
        4XX: *refused
        "503": *unavailable
    post: *verify
  /api/verify-receipt:
    get:
      summary: Whether a receipt's `ledger_hash` is still in the receiver's chain
      security: []
      parameters: [*hash]
      responses: *verified

  /api/log-gdpr/consent:
    post: &subject
      summary: Log a data subject's consent or request, or what came of a request
      parameters:
        - &optionalApplication {name: Application-Id, in: header, schema: &id {type: string, format: uuid}}
        - $ref: "#/components/parameters/signature"
        - $ref: "#/components/parameters/labels"
      requestBody:
        required: true
        description: It becomes the entry's details, with any other fields.
        content:
          application/json:
            schema:
              type: object
              properties: {dataSubjectId: *key, dataSubjectName: *text, requestEntryId: *key}
      responses: *logged
  /api/log-gdpr/request/{type}: &gdprRequest
    parameters:
      - name: type
        in: path
        required: true
        schema:
          enum: [GDPR_ERASURE, GDPR_RESTRICTION, GDPR_ACCESS, GDPR_PORTABILITY, GDPR_RECTIFICATION, GDPR_OBJECTION]
    post: *subject
  /api/log-gdpr/request-result/{type}: *gdprRequest

  /api/gdpr/records:
    get:
      summary: The register of processing activities
      parameters:
        - *optionalApplication
        - {name: role, in: query, schema: {enum: [CONTROLLER, PROCESSOR]}}
        - {name: filterTags, in: query, description: Only records with one of these., schema: *texts}
      responses:
        "200":
          description: The oldest first.
          content:
            application/json:
              schema: {type: array, items: &record {$ref: "#/components/schemas/GDPRRegisterRecord"}}
        4XX: *refused
        "503": *unavailable
  /api/gdpr/record:
    parameters:
      - *optionalApplication
      - {name: id, in: query, required: true, schema: *id}
    get:
      summary: One record
      responses: &oneRecord
        "200":
          description: The record.
          content: {application/json: {schema: *record}}
        4XX: *refused
        "503": *unavailable
    delete:
      summary: Remove a record
      responses: *oneRecord
  /api/gdpr/saveRecord:
    post:
      summary: Add a record, or replace the one with its id
      parameters: [*optionalApplication]
      requestBody:
        required: true
        content: {application/json: {schema: *record}}
      responses:
        "200":
          description: Its id.
          content: {application/json: {schema: *id}}
        4XX: *refused
        "503": *unavailable

  /api/openapi.yaml:
    get:
      summary: This file
      security: []
      responses:
        "200":
          description: This file.
          content: {application/yaml: {schema: *text}}

components:
  securitySchemes:
    credentials:
      type: http
      scheme: basic
      description: "`organizationId` and `secret`, from `meterd receiver add-app`."

  parameters:
    application: {name: Application-Id, in: header, required: true, schema: *id}
    signature:
      name: Signature
      in: header
      description: SHA256withRSA of the body, in Base64.
      schema: *text
    entryType:
      name: Audit-Log-Entry-Type
      in: header
      schema: &entryType {enum: [BUSINESS_LOGIC_ENTRY, DATABASE_QUERY, SYSTEM_EVENT]}
    labels:
      name: labels
      in: query
      description: All but the actor's name and roles are kept as additional parameters.
      style: form
      explode: true
      schema:
        type: object
        properties:
          actorDisplayName: *text
          actorRoles: {type: string, description: Joined by commas or repeated.}
          gdprCorrelationKey: *text
        additionalProperties: *text

  requestBodies:
    details:
      description: Any text of up to 256 KiB, whatever the content type says.
      content: {"*/*": {schema: *text}}
    batch:
      required: true
      content:
        application/json:
          schema:
            type: array
            minItems: 1
            maxItems: 1000
            items:
              type: object
              properties:
                actorData:
                  type: object
                  properties: {actorId: *key, actorDisplayName: *text, actorRoles: *texts}
                actionData:
                  type: object
                  properties:
                    action: *key
                    entityType: *key
                    entityId: *key
                    entryType: *entryType
                    details: {description: What is not a string is kept as its JSON.}
                additionalParams:
                  type: object
                  properties:
                    signature: {type: string, description: SHA256withRSA of the details.}

  responses:
    logged:
      description: It is on disk. For a batch, this is its last entry.
      content:
        application/json:
          schema:
            type: object
            required: [logEntryId, lastKnownHash]
            additionalProperties: false
            properties:
              logEntryId: *id
              lastKnownHash: &digest {type: string, pattern: "^[A-Za-z0-9_-]{86}==$"}
    refused:
      description: >
        Nothing was stored, and one line says why. 400 for a fault in the request, 401 for wrong
        credentials, 403 for another application's id, 404 for an unknown record, 409 for a
        correlation key that is taken, 413 for too much, 415 for a compressed body.
      content: *plain
    unavailable:
      description: The database failed. Try again.
      content: *plain

  schemas:
    AuditLogEntry:
      type: object
      required: [id, timestamp, applicationId, position, entryType, actorRoles, details, additionalParams, hash]
      additionalProperties: false
      properties:
        id: *id
        timestamp: *milliseconds
        applicationId: *id
        position: {type: integer, format: int64, minimum: 1}
        entryType: *entryType
        actorId: &optional {type: [string, "null"]}
        actorDisplayName: *optional
        actorRoles: *texts
        action: *optional
        entityType: *optional
        entityId: *optional
        details: *text
        additionalParams: {type: object, additionalProperties: *text}
        ipAddress: *optional
        signature: *optional
        signatureCheck: &check {enum: [VALID, INVALID, MISSING, NO_KEY, null]}
        signedLoginChallenge: *optional
        userPublicKey: *optional
        loginChallengeCheck: *check
        gdprCorrelationKey: *optional
        gdprRecordId: *optional
        previousEntryId: *optional
        hash: *digest
        hashVersion: {const: 1}
        timestampGroupSize: {const: 1}
    Verification:
      type: object
      required: [id, applicationId, attemptedHash, auditLogEntryId, created, type, failure]
      additionalProperties: false
      properties:
        id: *id
        applicationId: *id
        attemptedHash: *text
        auditLogEntryId: *optional
        created: &localTime {type: string, description: "In UTC, with no zone: 2026-03-05T10:20:00.000"}
        type: {const: API_CALL}
        failure: {enum: [null, HASH_NOT_FOUND, HASH_MISMATCH, MISSING_PREVIOUS_ENTRY]}
        statement:
          type: [string, "null"]
          description: For a receipt, a yes that the receiver has signed.
    GDPRRegisterRecord:
      type: object
      description: Every other field is kept as it is given.
      properties:
        id: *id
        organizationId: *id
        auditTrailCorrelationKey: *optional
        organizationRole: {enum: [CONTROLLER, PROCESSOR, null]}
        processingActivityName: *optional
        tags: {type: [array, "null"], items: *text}
        created: *localTime
        updated: *localTime

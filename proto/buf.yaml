version: v2
lint:
  use: [STANDARD]
  # Released calls share their request and response types, and cannot be renamed.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE:
      - flexclear/v1/market_service.proto
      - flexclear/v1/redispatch_service.proto
    RPC_REQUEST_STANDARD_NAME:
      - flexclear/v1/market_service.proto
    RPC_RESPONSE_STANDARD_NAME:
      - flexclear/v1/market_service.proto
      - flexclear/v1/redispatch_service.proto
breaking:
  # Python programs import a message by its file, so a message may not even move.
  use: [FILE]

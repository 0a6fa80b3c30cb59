-- One schema serves SQLite and PostgreSQL. Times are Unix milliseconds, 0 for none.
-- A released migration never changes: add another file.

-- +goose Up
CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);

CREATE TABLE signing_keys (
    id          TEXT PRIMARY KEY,
    alg         TEXT NOT NULL,
    state       TEXT NOT NULL,
    private_key TEXT NOT NULL, -- sealed
    created_at  BIGINT NOT NULL,
    until       BIGINT NOT NULL
);

CREATE TABLE users (
    id            TEXT PRIMARY KEY,
    name          TEXT NOT NULL,
    name_key      TEXT NOT NULL UNIQUE,
    email         TEXT NOT NULL,
    email_key     TEXT NOT NULL,
    domain        TEXT NOT NULL,
    display_name  TEXT NOT NULL,
    password_hash TEXT NOT NULL,
    disabled      BOOLEAN NOT NULL,
    service       BOOLEAN NOT NULL,
    lapsed        BOOLEAN NOT NULL,
    version       BIGINT NOT NULL,
    created_at    BIGINT NOT NULL
);
CREATE INDEX users_email ON users (email_key);

CREATE TABLE teams (
    kind        TEXT NOT NULL,
    name        TEXT NOT NULL,
    description TEXT NOT NULL,
    source      TEXT NOT NULL,
    PRIMARY KEY (kind, name)
);

CREATE TABLE memberships (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    kind    TEXT NOT NULL,
    name    TEXT NOT NULL,
    source  TEXT NOT NULL,
    PRIMARY KEY (user_id, kind, name, source)
);
CREATE INDEX memberships_name ON memberships (kind, name, user_id);

CREATE TABLE identities (
    provider TEXT NOT NULL,
    subject  TEXT NOT NULL,
    user_id  TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    tokens   TEXT NOT NULL, -- sealed
    check_at BIGINT NOT NULL,
    doubt_at BIGINT NOT NULL,
    PRIMARY KEY (provider, subject)
);
CREATE INDEX identities_user ON identities (user_id);
CREATE INDEX identities_due ON identities (provider, check_at);

CREATE TABLE factors (
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    kind       TEXT NOT NULL,
    name       TEXT NOT NULL,
    data       TEXT NOT NULL, -- sealed, hashed or public, by kind
    last_step  BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    used_at    BIGINT NOT NULL
);
CREATE INDEX factors_user ON factors (user_id);

CREATE TABLE sessions (
    id               TEXT PRIMARY KEY,
    user_id          TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    secret_hash      TEXT NOT NULL,
    methods          TEXT NOT NULL,
    second_factor    BOOLEAN NOT NULL,
    remembered       BOOLEAN NOT NULL,
    address          TEXT NOT NULL,
    user_agent       TEXT NOT NULL,
    provider         TEXT NOT NULL,
    provider_session TEXT NOT NULL,
    id_token         TEXT NOT NULL, -- sealed
    created_at       BIGINT NOT NULL,
    authenticated_at BIGINT NOT NULL,
    seen_at          BIGINT NOT NULL,
    expires_at       BIGINT NOT NULL
);
CREATE INDEX sessions_user ON sessions (user_id);
CREATE INDEX sessions_provider ON sessions (provider, provider_session);
CREATE INDEX sessions_expiry ON sessions (expires_at);

-- A grant outlives its session, so that it can say "logged-out".
CREATE TABLE grants (
    id         TEXT PRIMARY KEY,
    kind       TEXT NOT NULL,
    app        TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    session_id TEXT NOT NULL,
    subject    TEXT NOT NULL,
    scope      TEXT NOT NULL,
    address    TEXT NOT NULL,
    methods    TEXT NOT NULL,
    proved_at  BIGINT NOT NULL,
    generation BIGINT NOT NULL,
    ended      BOOLEAN NOT NULL,
    renewed_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX grants_session ON grants (session_id);
CREATE INDEX grants_user ON grants (user_id);
CREATE INDEX grants_expiry ON grants (expires_at);

CREATE TABLE api_tokens (
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    name       TEXT NOT NULL,
    hash       TEXT NOT NULL UNIQUE,
    hosts      TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    used_at    BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    UNIQUE (user_id, name)
);

CREATE TABLE definitions (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    PRIMARY KEY (kind, name)
);

CREATE TABLE tickets (
    kind       TEXT NOT NULL,
    hash       TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    body       TEXT NOT NULL, -- JSON
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (kind, hash)
);
CREATE INDEX tickets_user ON tickets (user_id);
CREATE INDEX tickets_expiry ON tickets (expires_at);

CREATE TABLE throttles (
    name       TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
CREATE INDEX throttles_expiry ON throttles (expires_at);

CREATE TABLE access_requests (
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    host       TEXT NOT NULL,
    path       TEXT NOT NULL,
    note       TEXT NOT NULL,
    address    TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    UNIQUE (user_id, host)
);

CREATE TABLE audit_events (
    seq        BIGINT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    actor      TEXT NOT NULL,
    address    TEXT NOT NULL,
    action     TEXT NOT NULL,
    target     TEXT NOT NULL,
    detail     TEXT NOT NULL
);
CREATE INDEX audit_events_time ON audit_events (created_at);

CREATE TABLE outbox (
    seq        BIGINT PRIMARY KEY,
    kind       TEXT NOT NULL,
    body       TEXT NOT NULL, -- JSON
    expires_at BIGINT NOT NULL
);

CREATE TABLE changes (
    seq     BIGINT PRIMARY KEY,
    subject TEXT NOT NULL
);

CREATE TABLE revocations (
    seq        BIGINT PRIMARY KEY,
    user_id    TEXT NOT NULL,
    session_id TEXT NOT NULL,
    version    BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX revocations_expiry ON revocations (expires_at);

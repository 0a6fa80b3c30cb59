-- Format 3 gives each fact about accounts and credentials a column of its own.

-- +goose Up
-- only postgres
-- Every write of an earlier format holds this lock, so none is under way while the tables change.
SELECT pg_advisory_xact_lock(hashtext('postern'), hashtext(current_schema()));

-- both
-- Replicas of formats 1 and 2 check the format only when they start. Renaming every table makes
-- each of their reads and writes fail. Later replicas keep checking, so later formats need not do this.
ALTER TABLE meta RENAME TO postern_meta;
ALTER TABLE counters RENAME TO postern_counters;
ALTER TABLE signing_keys RENAME TO postern_signing_keys;
ALTER TABLE users RENAME TO postern_users;
ALTER TABLE teams RENAME TO postern_teams;
ALTER TABLE memberships RENAME TO postern_memberships;
ALTER TABLE identities RENAME TO postern_identities;
ALTER TABLE factors RENAME TO postern_factors;
ALTER TABLE sessions RENAME TO postern_sessions;
ALTER TABLE grants RENAME TO postern_grants;
ALTER TABLE api_tokens RENAME TO postern_api_tokens;
ALTER TABLE definitions RENAME TO postern_definitions;
ALTER TABLE tickets RENAME TO postern_tickets;
ALTER TABLE throttles RENAME TO postern_throttles;
ALTER TABLE access_requests RENAME TO postern_access_requests;
ALTER TABLE audit_events RENAME TO postern_audit_events;
ALTER TABLE outbox RENAME TO postern_outbox;
ALTER TABLE changes RENAME TO postern_changes;
ALTER TABLE revocations RENAME TO postern_revocations;
ALTER TABLE member_counts RENAME TO postern_member_counts;
ALTER TABLE scim_users RENAME TO postern_scim_users;
ALTER TABLE scim_groups RENAME TO postern_scim_groups;
ALTER TABLE tallies RENAME TO postern_tallies;

-- One-time links: invitations, password links, resets, email confirmations and the setup link.
CREATE TABLE postern_links (
    secret_hash TEXT PRIMARY KEY,
    purpose     TEXT NOT NULL,
    user_id     TEXT NOT NULL, -- empty for the setup link
    email       TEXT NOT NULL, -- the address that it was mailed to, if it depends on one
    issuer_id   TEXT NOT NULL, -- the admin who made it, if it depends on one
    expires_at  BIGINT NOT NULL
);
CREATE INDEX links_user ON postern_links (user_id);
CREATE INDEX links_issuer ON postern_links (issuer_id);

INSERT INTO postern_links (secret_hash, purpose, user_id, email, issuer_id, expires_at)
SELECT hash,
    CASE kind WHEN 'invitation' THEN 'invitation' WHEN 'password link' THEN 'password' WHEN 'reset link' THEN 'reset'
        WHEN 'email link' THEN 'email' ELSE 'setup' END,
    user_id,
-- only sqlite3
    CASE WHEN kind IN ('reset link', 'email link') THEN json_extract(body, '$.Email') ELSE '' END,
-- only postgres
    CASE WHEN kind IN ('reset link', 'email link') THEN body::json ->> 'Email' ELSE '' END,
-- both
    '', expires_at
FROM postern_tickets WHERE kind IN ('invitation', 'password link', 'reset link', 'email link', 'setup link');
DELETE FROM postern_tickets WHERE kind IN ('invitation', 'password link', 'reset link', 'email link', 'setup link');

-- The app or the MCP site that a ticket or a message depends on.
ALTER TABLE postern_tickets ADD COLUMN app TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_tickets ADD COLUMN mcp_site TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_outbox ADD COLUMN app TEXT NOT NULL DEFAULT '';
-- An MCP client's authorization code lasts a minute. The client starts its login again.
DELETE FROM postern_tickets WHERE body LIKE '%"app":"mcp:%';
-- only sqlite3
UPDATE postern_tickets SET app = coalesce((SELECT atom FROM json_tree(body) WHERE key = 'app'), '') WHERE body LIKE '%"app":"%';
UPDATE postern_outbox SET app = coalesce((SELECT atom FROM json_tree(body) WHERE key = 'app'), '') WHERE body LIKE '%"app":"%';
-- only postgres
UPDATE postern_tickets SET app = coalesce(substring(body FROM '"app":"([^"]*)"'), '') WHERE body LIKE '%"app":"%';
UPDATE postern_outbox SET app = coalesce(substring(body FROM '"app":"([^"]*)"'), '') WHERE body LIKE '%"app":"%';

-- both
-- An MCP client's grant had the app name "mcp:SITE RESOURCE CLIENT_TAG DESTINATION CLIENT_NAME".
ALTER TABLE postern_grants ADD COLUMN mcp_site TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_resource TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_client_tag TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_destination TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_client_name TEXT NOT NULL DEFAULT '';
-- The client's name comes last and may hold spaces, so its column holds the rest while each word is taken off.
UPDATE postern_grants SET mcp_client_name = substr(app, 5) WHERE app LIKE 'mcp:%';
-- only sqlite3
UPDATE postern_grants SET mcp_site = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_resource = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_client_tag = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_destination = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
-- only postgres
UPDATE postern_grants SET mcp_site = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_resource = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_client_tag = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_destination = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';

-- both
UPDATE postern_grants SET app = '' WHERE app LIKE 'mcp:%';

-- Memberships had one column for the provider, "scim:PROVIDER" or "until:SECONDS". The table is made
-- again because its primary key changes. The member counts stay, since nobody joins or leaves.
ALTER TABLE postern_memberships RENAME TO old_memberships;
CREATE TABLE postern_memberships (
    user_id        TEXT NOT NULL REFERENCES postern_users (id) ON DELETE CASCADE,
    kind           TEXT NOT NULL,
    name           TEXT NOT NULL,
    source         TEXT NOT NULL CHECK (source IN ('admin', 'config', 'login', 'scim')),
    provider       TEXT NOT NULL DEFAULT '',
    provider_group TEXT NOT NULL DEFAULT '', -- the provider's own name for the group
    ends_at        BIGINT NOT NULL DEFAULT 0,
    deny_only      BOOLEAN NOT NULL DEFAULT FALSE,
    PRIMARY KEY (user_id, kind, name, source, provider, provider_group)
);
INSERT INTO postern_memberships (user_id, kind, name, source, ends_at)
SELECT user_id, kind, name, 'admin',
    CASE WHEN min(source) = '' THEN 0 ELSE max(CAST('0' || substr(source, 7) AS BIGINT)) * 1000 END
FROM old_memberships WHERE source = '' OR source LIKE 'until:%' GROUP BY user_id, kind, name;
INSERT INTO postern_memberships (user_id, kind, name, source, provider, provider_group)
SELECT m.user_id, m.kind, m.name, 'scim', substr(m.source, 6), coalesce(g.name, '')
FROM old_memberships m LEFT JOIN postern_scim_groups g ON g.team = m.name AND g.provider = substr(m.source, 6)
WHERE m.source LIKE 'scim:%';
-- Only the config file knows the group prefix, so the first server to start fills in provider_group.
INSERT INTO postern_memberships (user_id, kind, name, source, provider)
SELECT user_id, kind, name, 'login', source
FROM old_memberships WHERE source <> '' AND source NOT LIKE 'until:%' AND source NOT LIKE 'scim:%';
DROP TABLE old_memberships;
CREATE INDEX memberships_name ON postern_memberships (kind, name, user_id);
CREATE INDEX memberships_ending ON postern_memberships (ends_at) WHERE ends_at > 0;
CREATE INDEX memberships_provider_group ON postern_memberships (provider, provider_group, user_id) WHERE provider <> '';
ALTER TABLE postern_teams RENAME COLUMN source TO provider;

-- only sqlite3
-- +goose StatementBegin
CREATE TRIGGER member_joined AFTER INSERT ON postern_memberships WHEN NEW.kind IN ('group', 'org') AND NOT EXISTS (
    SELECT 1 FROM postern_memberships WHERE user_id = NEW.user_id AND kind = NEW.kind AND name = NEW.name AND rowid <> NEW.rowid
) BEGIN
    INSERT INTO postern_member_counts VALUES (NEW.kind, NEW.name, 1) ON CONFLICT (kind, name) DO UPDATE SET members = members + 1;
END;
CREATE TRIGGER member_left AFTER DELETE ON postern_memberships WHEN OLD.kind IN ('group', 'org') AND NOT EXISTS (
    SELECT 1 FROM postern_memberships WHERE user_id = OLD.user_id AND kind = OLD.kind AND name = OLD.name
) BEGIN
    UPDATE postern_member_counts SET members = members - 1 WHERE kind = OLD.kind AND name = OLD.name;
    DELETE FROM postern_member_counts WHERE kind = OLD.kind AND name = OLD.name AND members = 0;
END;
CREATE TRIGGER holder_joined AFTER INSERT ON postern_memberships WHEN NEW.kind NOT IN ('group', 'org') AND NOT EXISTS (
    SELECT 1 FROM postern_memberships WHERE user_id = NEW.user_id AND kind = NEW.kind AND rowid <> NEW.rowid
        AND instr(name || '@', substr(NEW.name || '@', 1, instr(NEW.name || '@', '@'))) = 1
) BEGIN
    INSERT INTO postern_member_counts VALUES (NEW.kind, substr(NEW.name, 1, instr(NEW.name || '@', '@') - 1), 1)
        ON CONFLICT (kind, name) DO UPDATE SET members = members + 1;
END;
CREATE TRIGGER holder_left AFTER DELETE ON postern_memberships WHEN OLD.kind NOT IN ('group', 'org') AND NOT EXISTS (
    SELECT 1 FROM postern_memberships WHERE user_id = OLD.user_id AND kind = OLD.kind
        AND instr(name || '@', substr(OLD.name || '@', 1, instr(OLD.name || '@', '@'))) = 1
) BEGIN
    UPDATE postern_member_counts SET members = members - 1
        WHERE kind = OLD.kind AND name = substr(OLD.name, 1, instr(OLD.name || '@', '@') - 1);
    DELETE FROM postern_member_counts
        WHERE kind = OLD.kind AND name = substr(OLD.name, 1, instr(OLD.name || '@', '@') - 1) AND members = 0;
END;
-- +goose StatementEnd

-- only postgres
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION count_members() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
BEGIN
    INSERT INTO postern_member_counts
    SELECT kind, name, CASE TG_OP WHEN 'INSERT' THEN count(*) ELSE -count(*) END
    FROM (
        SELECT user_id, kind, CASE WHEN kind IN ('group', 'org') THEN name ELSE split_part(name, '@', 1) END AS name, count(*) AS moved
        FROM changed GROUP BY 1, 2, 3
    ) c
    WHERE CASE TG_OP WHEN 'INSERT' THEN moved ELSE 0 END = CASE WHEN kind IN ('group', 'org')
        THEN (SELECT count(*) FROM postern_memberships m WHERE m.user_id = c.user_id AND m.kind = c.kind AND m.name = c.name)
        ELSE (SELECT count(*) FROM postern_memberships m
            WHERE m.user_id = c.user_id AND m.kind || '' = c.kind AND split_part(m.name, '@', 1) = c.name) END
    GROUP BY kind, name;
    RETURN NULL;
END $$;
-- +goose StatementEnd
CREATE TRIGGER members_joined AFTER INSERT ON postern_memberships
    REFERENCING NEW TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION count_members();
CREATE TRIGGER members_left AFTER DELETE ON postern_memberships
    REFERENCING OLD TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION count_members();

-- both
-- A SCIM group's local name is derived from the provider's group prefix, and is no longer stored.
ALTER TABLE postern_scim_groups RENAME TO old_scim_groups;
CREATE TABLE postern_scim_groups (
    id          TEXT PRIMARY KEY,
    provider    TEXT NOT NULL,
    name        TEXT NOT NULL,
    name_key    TEXT NOT NULL,
    external_id TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    modified_at BIGINT NOT NULL,
    UNIQUE (provider, name_key)
);
INSERT INTO postern_scim_groups SELECT id, provider, name, name_key, external_id, created_at, modified_at FROM old_scim_groups;
DROP TABLE old_scim_groups;
CREATE INDEX scim_groups_external ON postern_scim_groups (provider, external_id);

-- An account that awaited its first login had a link with the subject " awaited ID".
ALTER TABLE postern_scim_users RENAME TO old_scim_users;
CREATE TABLE postern_scim_users (
    user_id      TEXT PRIMARY KEY REFERENCES postern_users (id) ON DELETE CASCADE,
    provider     TEXT NOT NULL,
    name_key     TEXT NOT NULL,
    external_key TEXT NOT NULL,
    email_key    TEXT NOT NULL,
    body         TEXT NOT NULL, -- JSON
    awaits_login BOOLEAN NOT NULL,
    deleted      BOOLEAN NOT NULL, -- by the provider, while the account stays
    created_at   BIGINT NOT NULL,
    modified_at  BIGINT NOT NULL
);
INSERT INTO postern_scim_users
SELECT user_id, provider, name_key, external_key, email_key, body,
    EXISTS (SELECT 1 FROM postern_identities i WHERE i.provider = s.provider AND i.subject = ' awaited ' || s.user_id),
    FALSE, created_at, modified_at
FROM old_scim_users s;
DROP TABLE old_scim_users;
CREATE UNIQUE INDEX scim_users_name ON postern_scim_users (provider, name_key) WHERE NOT deleted;
CREATE INDEX scim_users_external ON postern_scim_users (provider, external_key);
CREATE INDEX scim_users_email ON postern_scim_users (provider, email_key);
CREATE INDEX scim_users_age ON postern_scim_users (provider, created_at, user_id);

-- How an account signs in, why it is blocked, and who asserted its email.
ALTER TABLE postern_users ADD COLUMN by_password BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE postern_users ADD COLUMN by_passkey BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE postern_users ADD COLUMN by_provider BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE postern_users ADD COLUMN by_claim BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE postern_users ADD COLUMN scim_block TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_users ADD COLUMN provider_block TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_users ADD COLUMN email_source TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_users ADD COLUMN email_provider TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_users ADD COLUMN admin_domain TEXT NOT NULL DEFAULT '';

-- switched_off was 1 for an account that SCIM had blocked, and 2 if an admin had disabled it too. Both set disabled.
UPDATE postern_users SET
    by_password = password_hash <> '',
    by_provider = EXISTS (SELECT 1 FROM postern_identities i WHERE i.user_id = postern_users.id),
    disabled = disabled AND switched_off <> 1,
    scim_block = CASE WHEN switched_off = 0 THEN ''
        WHEN EXISTS (SELECT 1 FROM postern_scim_users s WHERE s.user_id = postern_users.id) THEN 'deactivated'
        ELSE 'deleted-by-provider' END,
    provider_block = CASE WHEN lapsed THEN 'refused-by-provider' ELSE '' END,
    email_source = CASE WHEN own_email THEN 'user' WHEN email = '' THEN '' ELSE 'admin' END,
    admin_domain = domain;
UPDATE postern_users SET email_source = 'provider', admin_domain = '', email_provider = (
    SELECT provider FROM postern_identities i WHERE i.user_id = postern_users.id ORDER BY vouched_at DESC, provider LIMIT 1
) WHERE by_provider AND NOT by_password AND NOT own_email;
UPDATE postern_users SET
    by_passkey = EXISTS (SELECT 1 FROM postern_factors f WHERE f.user_id = postern_users.id AND f.kind = 'passkey'),
    by_claim = NOT service AND last_login_at = 0
        AND NOT EXISTS (SELECT 1 FROM postern_factors f WHERE f.user_id = postern_users.id)
WHERE NOT by_password AND NOT by_provider;
-- Only the audit log remembers an invitation that was withdrawn or has expired. It goes by name, so a rename may hide one.
UPDATE postern_users SET by_claim = FALSE WHERE by_claim AND id IN (
    SELECT u.id FROM postern_audit_events e JOIN postern_users u ON u.name = e.target
    WHERE e.action IN ('user.invite', 'user.uninvite', 'user.rename') AND e.created_at >= u.created_at
    UNION SELECT user_id FROM postern_links WHERE purpose = 'invitation'
);

-- What a provider last said of a person, for a re-check that brings no profile.
DELETE FROM postern_identities WHERE subject = ' awaited ' || user_id;
ALTER TABLE postern_identities ADD COLUMN email TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_identities ADD COLUMN domain TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_identities ADD COLUMN handle TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_identities ADD COLUMN withdrawn BOOLEAN NOT NULL DEFAULT FALSE;
UPDATE postern_identities SET email = CASE WHEN u.own_email THEN '' ELSE u.email END, domain = u.domain
FROM postern_users u WHERE u.id = postern_identities.user_id;

ALTER TABLE postern_users DROP COLUMN lapsed;
ALTER TABLE postern_users DROP COLUMN switched_off;
ALTER TABLE postern_users DROP COLUMN own_email;

-- What a session depends on. A passkey login depends on the provider of an account that has no password.
ALTER TABLE postern_sessions ADD COLUMN depends_on_password BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE postern_sessions ADD COLUMN depends_on_provider TEXT NOT NULL DEFAULT '';
UPDATE postern_sessions SET
    depends_on_password = provider = '' AND methods LIKE '%pwd%',
    depends_on_provider = CASE WHEN provider <> '' THEN provider ELSE coalesce((
        SELECT i.provider FROM postern_identities i JOIN postern_users u ON u.id = i.user_id
        WHERE i.user_id = postern_sessions.user_id AND NOT u.by_password ORDER BY i.vouched_at DESC, i.provider LIMIT 1
    ), '') END;

-- The deny rules that stopped an account when it was removed, for the next account of the same person.
CREATE TABLE postern_denials (
    provider        TEXT NOT NULL, -- empty if the identifier is an email address
    identifier_hash TEXT NOT NULL,
    rule            TEXT NOT NULL,
    ends_at         BIGINT NOT NULL,
    PRIMARY KEY (provider, identifier_hash, rule)
);

-- Format 2 wrapped some sites and apps in one that denied everyone, with the real one under the last key.
-- only sqlite3
UPDATE postern_definitions SET body = substr(body, instr(body, ',"format_2":') + 12, length(body) - instr(body, ',"format_2":') - 12)
WHERE instr(body, ',"format_2":') > 0;
-- only postgres
UPDATE postern_definitions SET body = substr(body, strpos(body, ',"format_2":') + 12, length(body) - strpos(body, ',"format_2":') - 12)
WHERE strpos(body, ',"format_2":') > 0;

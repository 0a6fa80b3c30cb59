-- Every new column has a default, so that a replica of format 1 can go on inserting rows.

-- +goose Up
ALTER TABLE identities ADD COLUMN issuer TEXT NOT NULL DEFAULT '';
ALTER TABLE identities ADD COLUMN checked_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE identities ADD COLUMN vouched_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX identities_vouched ON identities (provider, vouched_at);
-- Format 1 leaves the time of doubt on a link that it has withdrawn.
UPDATE identities SET doubt_at = 0 WHERE tokens = '' AND doubt_at <> 0;

ALTER TABLE sessions ADD COLUMN provider_login TEXT NOT NULL DEFAULT '';

ALTER TABLE access_requests ADD COLUMN method TEXT NOT NULL DEFAULT 'GET';

-- The action "lua.postern ADDRESS", for haproxy.cfg. It asks Postern about a
-- request, and either sets txn.postern_allowed or sends the client the refusal.

local timeout_ms = 10000

-- These belong to one message or one connection, and are not copied to another.
local framing = {
  ["connection"] = true, ["content-length"] = true, ["date"] = true, ["expect"] = true, ["host"] = true,
  ["keep-alive"] = true, ["te"] = true, ["transfer-encoding"] = true, ["upgrade"] = true,
}

-- HAProxy numbers a header's values from 0, and takes them from 1.
local function copy(headers)
  local copied = {}
  for name, values in pairs(headers) do
    if not framing[name] then
      copied[name] = table.move(values, 0, #values, 1, {})
    end
  end
  return copied
end

local function ask(txn, address)
  local headers = copy(txn.http:req_get_headers())
  headers["x-forwarded-method"] = { txn.sf:method() }
  headers["x-forwarded-uri"] = { txn.sf:pathq() }
  -- With "request_headers: original", a client's own would be believed.
  headers["x-original-method"], headers["x-original-url"], headers["x-original-uri"] = nil, nil, nil
  return core.httpclient():get({
    url = "http://127.0.0.1/authrequest?redirect=1", dst = address, headers = headers, timeout = timeout_ms,
  })
end

-- Swaps the client's claims for Postern's headers, a site's own "headers" among them.
local function admit(txn, identity)
  local ours = { ["x-postern-token"] = true }
  -- CGI reads Remote_User and Remote.User as Remote-User.
  local function plain(name) return (name:gsub("%W", "-")) end
  for name in pairs(identity) do
    ours[plain(name)] = true
  end
  for name in pairs(txn.http:req_get_headers()) do
    if ours[plain(name)] or name:find("^remote%W") then
      txn.http:req_del_header(name)
    end
  end
  for name, values in pairs(identity) do
    if values[1] ~= "" then
      txn.http:req_set_header(name, values[1])
    end
  end
  txn:set_var("txn.postern_allowed", true)
end

core.register_action("postern", { "http-req" }, function(txn, address)
  local answer = ask(txn, address)
  if answer.status == 200 then
    admit(txn, copy(answer.headers))
  elseif answer.status and answer.status >= 300 then
    txn:done({ status = answer.status, headers = copy(answer.headers), body = answer.body })
  end
end, 1)

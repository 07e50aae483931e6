// Tells meterd about the sessions of an Aedes broker. Call it before the broker listens:
//
//     import meterd from './meterd-aedes.mjs'
//     meterd(broker, { tokenFile: '/etc/broker/hook_token.txt' })
//
// It only listens to the broker's events, and posts them in the background. While meterd is away,
// it holds up to MAX_HELD events. If it drops any, meterd sees the gap and asks for a snapshot.
import { randomUUID } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { Agent, request } from 'node:http'

const HEARTBEAT_MS = 1000
const TIMEOUT_SECONDS = 5
const SNAPSHOT_MS = 60_000
const MAX_HELD = 10_000

export default function meterd (broker, { tokenFile, url = 'http://127.0.0.1:9465/' } = {}) {
  const stream = randomUUID()
  const agent = new Agent({ keepAlive: true })
  const sessions = new Map()
  let held = []
  let seq = 0
  let connections = 0
  let snapshotAt = -Infinity
  let sending = false
  let problem = null
  let token = null

  function add (event, fields) {
    if (held.length >= MAX_HELD) held = []
    held.push({
      event,
      ...fields,
      stream,
      seq: ++seq,
      timeout: TIMEOUT_SECONDS,
      happened_ms: Date.now(),
      snapshot_on_request: true
    })
    // After a failure, only the heartbeat tries again.
    if (!sending && (problem === null || event === 'heartbeat')) send()
  }

  async function send () {
    sending = true
    while (held.length > 0) {
      const events = held
      held = []
      try {
        const wanted = await post(JSON.stringify(events))
        problem = null
        if (wanted || performance.now() - snapshotAt > SNAPSHOT_MS) {
          snapshotAt = performance.now()
          add('snapshot', { sessions: Array.from(sessions.values(), each => ({ ...each })) })
        }
      } catch (error) {
        if (events.length + held.length <= MAX_HELD) held = events.concat(held)
        if (error.message !== problem) console.warn(`meterd: cannot post to ${url}: ${error.message}`)
        problem = error.message
        token = null
        break
      }
    }
    sending = false
  }

  // Resolves to whether meterd wants a snapshot.
  async function post (body) {
    token ??= (await readFile(tokenFile, 'utf8')).trim()
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' }
    return new Promise((resolve, reject) => {
      const call = request(url, { method: 'POST', agent, headers, timeout: TIMEOUT_SECONDS * 1000 })
      call.on('timeout', () => call.destroy(new Error('no answer in time')))
      call.on('error', reject)
      call.on('response', response => {
        response.on('error', reject).resume()
        if (response.statusCode === 204) resolve('meterd-snapshot' in response.headers)
        else reject(new Error(`it answered ${response.statusCode}; check the URL and the token`))
      })
      call.end(body)
    })
  }

  // Aedes's own list of clients goes wrong when connects of one id overlap, so sockets are followed.
  function connect (client, active) {
    if (client.closed || client.conn.destroyed) return
    const session = ++connections
    sessions.set(client, { session, active })
    client.conn.once('close', () => {
      sessions.delete(client)
      add('disconnect', { session })
    })
    add('connect', { session, resumed: active })
  }

  // For a client that has closed, Aedes publishes its will and makes up an unsubscribe.
  function onRequest (_, client) {
    const known = sessions.get(client)
    if (!known || known.active || client.closed) return
    known.active = true
    add('request', { session: known.session })
  }

  for (const client of Object.values(broker.clients)) {
    if (client.connackSent) connect(client, Object.keys(client.subscriptions).length > 0)
  }
  broker.on('connackSent', (connack, client) => {
    if (connack.returnCode === 0) connect(client, Boolean(connack.sessionPresent))
  })
  for (const name of ['subscribe', 'unsubscribe', 'publish']) broker.on(name, onRequest)

  const timer = setInterval(add, HEARTBEAT_MS, 'heartbeat').unref()
  broker.once('closed', () => clearInterval(timer))
  add('heartbeat')
}

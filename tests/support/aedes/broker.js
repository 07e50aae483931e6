// Usage: node broker.js PORT [HOOK_FILE HOOK_URL TOKEN_FILE]
import { createServer } from 'node:net'
import { Aedes } from 'aedes'
import stats from 'aedes-stats'

const [port, hookFile, url, tokenFile] = process.argv.slice(2)
const broker = await Aedes.createBroker()
if (hookFile) (await import(hookFile)).default(broker, { url, tokenFile })
else stats(broker, { interval: 250 })
createServer({ noDelay: true }, broker.handle).listen(Number(port), '127.0.0.1')

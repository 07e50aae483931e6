// Usage: node broker.js PORT
import { createServer } from 'node:net'
import { Aedes } from 'aedes'
import stats from 'aedes-stats'

const broker = await Aedes.createBroker()
stats(broker, { interval: 250 })
createServer(broker.handle).listen(Number(process.argv[2]), '127.0.0.1')

// Calls to the node that has served this page.

export class Refusal extends Error {
  /** @param {number} status 0 if the node has not answered. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} path @param {BodyInit} body @returns {Promise<unknown>} */
async function post(path, body) {
  const request = { method: "POST", headers: { "x-pdba-console": "1" }, body };
  const response = await fetch(`api/${path}`, request).catch(() => {
    throw new Refusal(0, "the node does not answer");
  });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response.json();
}

/**
 * @template {keyof Replies} Method
 * @param {Method} method @param {object} request @returns {Promise<Replies[Method]>}
 */
export async function call(method, request = {}) {
  return /** @type {Replies[Method]} */ (await post(method, JSON.stringify(request)));
}

/** @param {number} job @param {number} offset @param {Blob} piece @param {boolean} last @returns {Promise<Job>} */
export async function upload(job, offset, piece, last) {
  return /** @type {Job} */ (await post(`upload?job=${job}&offset=${offset}&last=${last}`, piece));
}
